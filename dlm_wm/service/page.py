"""The page at /."""

import base64
import hashlib
import re

import jinja2

from dlm_wm.service.limits import Limits


def render(limits: Limits, detector: str) -> tuple[str, str]:
    """The page, and a content security policy that lets it run its own script and reach only this service."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dlm_wm"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("service.html").render(limits=limits, detector=detector)
    allowed = [
        f"{tag}-src 'sha256-{base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()}'"
        for tag, code in re.findall(r"<(script|style)>(.*?)</\1>", page, re.DOTALL)
    ]
    return page, "; ".join(["default-src 'none'", "connect-src 'self'", "img-src data:", *allowed])
