import pytest
from playwright.sync_api import expect

from tests.support.processes import run

pytestmark = pytest.mark.system


def a_meter(page):
    """One that relays for no other."""
    page.goto("/network")
    expect(page.get_by_role("region", name="Nodes").get_by_role("row")).to_have_count(9)
    return [node["name"] for node in page.request.get("/api/network").json()["nodes"] if not node["behind"]][-1]


def test_an_image_is_uploaded_and_the_update_runs_to_its_end(page, tmp_path):
    name, image = a_meter(page), tmp_path / "meter.bin"
    assert run("lab", "image", image, "--version", "9.1", "--size", 4000).returncode == 0

    page.get_by_role("link", name="Firmware").click()
    page.get_by_role("textbox", name="Meters").fill(name)
    page.get_by_label("Image file").set_input_files(image)
    page.get_by_label("The image's version").fill("9.1")
    page.get_by_role("button", name="Start the update").click()
    page.get_by_role("dialog").get_by_role("button", name="Start the update").click()

    expect(page.locator("#message")).to_have_text("The update is ordered for 1 meter.")
    row = page.get_by_role("region", name="Updates").get_by_role("row").filter(has_text=name)
    expect(row).to_contain_text("Succeeded", timeout=180_000)
    expect(row.get_by_role("cell").first).to_have_text("9.1")


def test_a_task_is_made_by_keyboard_and_its_event_appears_by_itself(page):
    watching = page.context.new_page()
    watching.goto("/events?text=evening")
    expect(watching.get_by_text("No events fit")).to_be_visible()

    page.goto("/tasks")
    page.get_by_label("Name").focus()
    for text, key in (("evening", "Tab"), ("instantaneous", "Tab"), ("once", "Enter")):
        page.keyboard.type(text)
        page.keyboard.press(key)
    expect(page.locator("#message")).to_have_text("The task evening is created.")
    expect(watching.get_by_text("task 'evening' created")).to_be_visible()

    page.get_by_role("link", name="evening").click()
    page.get_by_role("button", name="Delete the task").click()
    page.get_by_role("dialog").get_by_role("button", name="Delete the task").click()
    expect(page.locator("#message")).to_have_text("The task evening is deleted.")


def test_the_topology_fits_a_phone_and_its_names_can_be_read(page):
    page.set_viewport_size({"width": 375, "height": 700})
    name = a_meter(page)
    assert page.locator("html").evaluate("html => html.scrollWidth") <= 375
    label = page.locator(".tree text").filter(has_text=name).bounding_box()
    assert label["height"] >= 11 and 0 < label["x"] < 375 - label["width"]
