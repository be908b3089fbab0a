"""The form at /new, filled in and sent as a browser would."""

from html.parser import HTMLParser

from essop import samples
from tests.report.support import Document


class Form(HTMLParser):
    """The fields that a browser would send from this reply, those that it shows, and the faults beside each."""

    def __init__(self, http, reply):
        super().__init__()
        page = Document(reply.text)
        self.http, self.status, self.text, self.summary = http, reply.status_code, page.text, page.rows
        self.names, self.fields, self.faults, self._name, self._in_fault = set(), {}, {}, "", False
        self.visible = set()
        self.feed(reply.text)

    def handle_starttag(self, tag, attributes):
        found = dict(attributes)
        self._in_fault = found.get("class") == "fault"
        if tag in ("input", "select", "textarea"):
            self.names.add(found["name"])
            self.visible |= set() if found.get("type") == "hidden" else {found["name"]}
            self._name = found.get("id", self._name)
        if tag == "input" and found.get("type") not in ("file", "checkbox"):
            self.fields.setdefault(found["name"], []).append(found["value"])
        elif "checked" in found or "selected" in found:
            self.fields[self._name] = [found.get("value", "on")]

    def handle_data(self, data):
        if self.lasttag == "textarea" and data.strip():
            self.fields[self._name] = [data]
        if self._in_fault and data.strip():
            self.faults[self._name] = self.faults.get(self._name, "") + data

    def row(self, label):
        """The summary's text beside this label."""
        return " ".join(text.removesuffix(" changed") for name, text in self.summary if name == label)

    def send(self, action, files=(), **changes):
        # A file chooser that was left alone.
        parts = [*files, ("forecast", ("", b""))]
        return self.http.post("/new", data=self.fields | changes | {"action": action}, files=parts)

    def press(self, action, files=(), **changes):
        return Form(self.http, self.send(action, files, **changes))

    def job(self):
        return self.send("download").json()


def empty_form(http):
    return Form(http, http.get("/new"))


def sample_form(http):
    return empty_form(http).press("samples")


def sample_file(field, name, old=b"", new=b""):
    """A sample as it is chosen for a field, with one text replaced."""
    assert old in samples.content(name)
    return field, (name, samples.content(name).replace(old, new))
