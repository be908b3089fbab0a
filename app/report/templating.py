"""The templates, with escaping always on."""

import base64
import hashlib
from importlib import resources

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from app.report.words import count, shortened, visible
from app.report.zones import zone_choices

# Should a user's text ever slip through unescaped, the browser still runs and fetches nothing.
CONTENT_SECURITY_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'self'"
)
# The page of an unfinished job may run this one script, and no other.
_FOLLOWER = resources.files("app.report").joinpath("templates/follow.js").read_text(encoding="utf-8")
_FOLLOWER_DIGEST = base64.b64encode(hashlib.sha256(_FOLLOWER.encode()).digest()).decode()
FOLLOWING_POLICY = f"{CONTENT_SECURITY_POLICY}; script-src 'sha256-{_FOLLOWER_DIGEST}'; connect-src 'self'"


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
_templates.globals["follower"] = Markup(_FOLLOWER)


def render(template: str, policy: str = CONTENT_SECURITY_POLICY, **values: object) -> str:
    return _templates.get_template(template).render(policy=policy, **values)
