"""The page as one text, with the report's style. It is the same for every run, and fetches nothing."""

from base64 import b64encode
from hashlib import sha256
from pathlib import Path

from jinja2 import StrictUndefined, Template

from airbed.display import palette

_FILES = Path(__file__).with_name("web")
_STYLES = (_FILES.parents[1] / "report/page.css", _FILES / "live.css")
_SCRIPTS = tuple(_FILES / name for name in ("svg.js", "map.js", "timeline.js", "live.js"))


def build_page() -> tuple[str, str]:
    """The page, and the content security policy that lets only its own style and script in."""
    style, script = ("".join(path.read_text("utf-8") for path in paths) for paths in (_STYLES, _SCRIPTS))
    template = Template((_FILES / "live.html.j2").read_text("utf-8"), undefined=StrictUndefined)
    page = template.render(style=style, script=script, shades=palette.RATE_SHADES, uplink=palette.UPLINK)
    policy = (
        f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    return page, policy


def _digest(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
