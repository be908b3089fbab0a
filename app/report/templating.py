"""The templates, with escaping always on."""

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from app.report.words import visible

# Should a user's text ever slip through unescaped, the browser still runs and fetches nothing.
CONTENT_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'"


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


def render(template: str, **values: object) -> str:
    return _templates.get_template(template).render(policy=CONTENT_SECURITY_POLICY, **values)
