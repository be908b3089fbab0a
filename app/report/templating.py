"""The templates, with escaping always on."""

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from app.report.words import count, shortened, visible
from app.report.zones import zone_choices

# Should a user's text ever slip through unescaped, the browser still runs and fetches nothing.
CONTENT_SECURITY_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'self'"
)


def _shown(value: object) -> object:
    return visible(value) if isinstance(value, str) and not isinstance(value, Markup) else value


_templates = Environment(
    loader=PackageLoader("app.report"),
    autoescape=True,
    finalize=_shown,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
# `entered` is for a field's value, which must go back to the service as it came, with no escapes spelt out.
_templates.globals.update(count=count, shortened=shortened, zone_choices=zone_choices, entered=escape)


def render(template: str, **values: object) -> str:
    return _templates.get_template(template).render(policy=CONTENT_SECURITY_POLICY, **values)
