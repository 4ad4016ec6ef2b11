// Live parts, confirmations and upload progress. Every page works without this.
"use strict";

(() => {
  const here = document.body.dataset.here;
  if (!here) return;

  const FOCUSABLE = "a[href], button, input, select, textarea, summary, [tabindex]";
  const WATCH_SESSION = 20000;
  const PATIENCE = 20000;
  const parse = (html) => new DOMParser().parseFromString(html, "text/html");
  const all = (root, selector) => [...root.querySelectorAll(selector)];
  let leaving = false;

  // The header keeps a request from counting as activity. Gives null if there is nothing new to show.
  async function poll(url) {
    const patience = new AbortController();
    const timer = setTimeout(() => patience.abort(), PATIENCE);
    try {
      const response = await fetch(url, { headers: { "X-Live": "1" }, signal: patience.signal });
      const text = await response.text();
      if (response.headers.has("X-Logged-Out") && !leaving) {
        location.assign(`/login?ended=1&next=${encodeURIComponent(here)}`);
        return null;
      }
      document.getElementById("offline").hidden = response.ok;
      return response.ok ? text : null;
    } catch {
      document.getElementById("offline").hidden = leaving;
      return null;
    } finally {
      clearTimeout(timer);
    }
  }

  function isInUse(part) {
    const selection = getSelection();
    const active = document.activeElement;
    return (
      (!selection.isCollapsed && part.contains(selection.anchorNode)) ||
      (part.contains(active) && active.matches("input, select, textarea")) ||
      part.querySelector("[data-edited], form[aria-busy]") ||
      document.querySelector("dialog[open]")
    );
  }

  const shown = new WeakMap();

  function renew(part, html) {
    if (isInUse(part) || shown.get(part) === html) return;
    shown.set(part, html);
    const nameOf = (one) => one.id || one.getAttribute("href") || one.form?.getAttribute("action") || one.tagName;
    const alike = (name) => all(part, FOCUSABLE).filter((one) => nameOf(one) === name);
    const focused = part.contains(document.activeElement) && nameOf(document.activeElement);
    const place = focused && alike(focused).indexOf(document.activeElement);
    const opened = all(part, "details").map((one) => one.open);
    const scrolled = all(part, ".scroll").map((one) => [one.scrollLeft, one.scrollTop]);
    part.innerHTML = html;
    all(part, "details").forEach((one, n) => (one.open = opened[n] ?? one.open));
    all(part, ".scroll").forEach((one, n) => one.scrollTo(...(scrolled[n] ?? [0, 0])));
    if (focused) alike(focused)[place]?.focus({ preventScroll: true });
    part.dispatchEvent(new Event("live", { bubbles: true }));
  }

  const askedAt = new WeakMap();
  const loadedAt = performance.now();
  let watchedAt = loadedAt;

  async function tick() {
    const now = performance.now();
    const isDue = (part) => part.dataset.live > 0 && now - (askedAt.get(part) ?? loadedAt) >= 1000 * part.dataset.live;
    const due = document.hidden || leaving ? [] : all(document, "[data-live]").filter(isDue);
    if (due.length) {
      const html = await poll(here);
      const fresh = html === null ? null : parse(html);
      for (const part of due) {
        askedAt.set(part, (watchedAt = now));
        const twin = fresh?.getElementById(part.id);
        if (twin) {
          renew(part, twin.innerHTML);
          if (shown.get(part) === twin.innerHTML) Object.assign(part.dataset, twin.dataset);
        }
      }
    }
    if (now - watchedAt >= WATCH_SESSION && !leaving) {
      watchedAt = now;
      await poll("/session");
    }
    setTimeout(tick, 250);
  }

  function confirmed(question, label) {
    const dialog = document.getElementById("confirm");
    document.getElementById("question").textContent = question;
    dialog.querySelector("[value=yes]").textContent = label || "Yes";
    dialog.returnValue = "";
    dialog.showModal();
    return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue), { once: true }));
  }

  function complain(form, words) {
    const notice = Object.assign(document.createElement("div"), { className: "notice bad", textContent: words });
    notice.setAttribute("role", "alert");
    notice.dataset.complaint = "";
    form.prepend(notice);
  }

  function upload(form, submitter) {
    const fields = new FormData(form);
    if (submitter?.name) fields.append(submitter.name, submitter.value);
    const bar = Object.assign(document.createElement("progress"), { ariaLabel: "Upload" });
    const figure = document.createTextNode("");
    const line = Object.assign(document.createElement("span"), { className: "progress" });
    line.append(bar, figure);
    form.querySelector("[data-complaint]")?.remove();
    form.append(line);
    const request = new XMLHttpRequest();
    request.upload.onprogress = ({ loaded, total }) => {
      Object.assign(bar, { max: total, value: loaded });
      figure.data = loaded < total ? `${Math.floor((100 * loaded) / total)} %` : "Checking…";
    };
    request.onloadend = () => {
      const next = request.getResponseHeader("X-Location");
      if (next) {
        location.assign(next);
        if (next.includes("#") && next.split("#")[0] === here) location.reload();
        return;
      }
      line.remove();
      release(form);
      const words = parse(request.responseText).getElementById("problem")?.textContent;
      complain(form, words || "The upload broke off. Check the connection and the file's size, and try again.");
    };
    request.open("POST", form.getAttribute("action"));
    request.setRequestHeader("X-Upload", "1");
    request.send(fields);
  }

  function release(form) {
    form.removeAttribute("aria-busy");
    leaving = false;
  }

  let agreed = null;

  document.addEventListener("submit", async (event) => {
    const { target: form, submitter } = event;
    if (form.getAttribute("method") !== "post" || event.defaultPrevented) return;
    if (form.hasAttribute("aria-busy")) return event.preventDefault();
    const question = submitter?.dataset.confirm || form.dataset.confirm;
    if (question && agreed !== form) {
      event.preventDefault();
      if (await confirmed(question, submitter?.textContent)) {
        agreed = form;
        form.requestSubmit(submitter);
        agreed = null;
      }
      return;
    }
    form.setAttribute("aria-busy", "true");
    leaving = true;
    if (form.enctype === "multipart/form-data") {
      event.preventDefault();
      upload(form, submitter);
    } else {
      setTimeout(() => release(form), 8000); // an answer that is a file leaves the page where it is
    }
  });

  document.addEventListener("input", ({ target }) => (target.dataset.edited = ""));
  addEventListener("pageshow", () => all(document, "form[aria-busy]").forEach(release));
  document.querySelector("[aria-invalid=true]")?.focus();
  tick();
})();
