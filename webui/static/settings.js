// Sets the unit's clock by the browser's.
"use strict";

(() => {
  const form = document.getElementById("own-time");
  if (!form) return;
  document.querySelector("[form=own-time]").hidden = false;
  form.addEventListener("submit", () => (form.elements.time.value = Math.round(Date.now() / 1000)));
})();
