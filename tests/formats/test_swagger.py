"""The import forms of /docs, filled in as a user would, in a real browser."""

import json

from playwright.sync_api import sync_playwright

from tests.formats.support import SAMPLES, sample


def test_try_it_out_sends_only_what_the_user_filled_in(service, chromium, tmp_path):
    doubtful = tmp_path / "branches.csv"
    doubtful.write_text("from_bus;to_bus;r_ohm;x_ohm\nGrid;Farm;1,250;1")
    two_areas = tmp_path / "prices.csv"
    two_areas.write_text("area,kind," + sample("prices.csv").replace("\n2", "\nA,spot,2"))
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=["--no-sandbox"]).new_page()
        page.goto(str(service.http.base_url.join("/docs")))

        def send(route, **fields):
            form = page.locator(".opblock", has=page.locator(f'[data-path="/imports/{route}"]'))
            form.locator(".opblock-summary-control").click()
            form.get_by_role("button", name="Try it out").click()
            for name, values in fields.items():
                row = form.locator(f'tr[data-property-name="{name}"]')
                values = values if isinstance(values, list) else [values]
                for position, value in enumerate(values):
                    if row.locator("input:not([type=checkbox])").count() <= position:
                        row.locator(".json-schema-form-item-add").click()
                    field = row.locator("input:not([type=checkbox])").nth(position)
                    field.fill(value) if isinstance(value, str) else field.set_input_files(value)
                    page.wait_for_timeout(500)  # Swagger UI takes a value only after a pause in typing.
            with page.expect_response(f"**/imports/{route}") as reply:
                form.get_by_role("button", name="Execute").click()
            return reply.value.json()

        assert "'1,250' is ambiguous" in json.dumps(send("network", file=[SAMPLES / "buses.csv", doubtful]))
        network = [SAMPLES / "buses.csv", SAMPLES / "branches.csv"]
        files = {"network": network, "prices": two_areas, "forecast": [SAMPLES / "forecast.csv"]}
        reply = send("job", day="2026-01-15", where=["area=A", "kind=spot"], **files)
        assert "faults" not in reply
        assert reply["job"]["forecast"]["profiles"]["solar"] == [0, 0, 0.3, 0.55, 0.05, 0]
