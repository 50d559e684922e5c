"""What needs no key: styles, scripts, the API reference, and the page for an unknown address."""

from fastapi import APIRouter, Request, Response
from starlette.datastructures import Headers
from starlette.routing import Match
from starlette.types import Scope

from app.dashboard import assets
from app.dashboard.route import OPEN, PageRoute, UseVisit
from mixwell.errors import NotFound

router = APIRouter(include_in_schema=False)


@router.get("/static/{name}")
def static_file(name: str, request: Request) -> Response:
    if name not in assets.NAMES:
        raise NotFound("There is no such file.")
    asset = assets.asset(name)
    # During an upgrade, an older process must not leave its copy under the newer one's address.
    current = request.query_params.get("v") == asset.version
    headers = {
        "Cache-Control": "public, max-age=31536000, immutable" if current else "no-store",
        "Content-Security-Policy": assets.POLICY,
        "Vary": "Accept-Encoding",
        "X-Content-Type-Options": "nosniff",
    }
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(asset.gzipped, 200, {**headers, "Content-Encoding": "gzip"}, asset.media_type)
    return Response(asset.content, 200, headers, asset.media_type)


class _ForBrowsers(PageRoute):
    """Leaves programs, and every address of the API, to the API's own 404 and 405."""

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        browsing = scope.get("method") == "GET" and "text/html" in Headers(scope=scope).get("accept", "")
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        if not browsing or path.startswith(("/v1/", "/ofrep/")):
            return Match.NONE, {}
        return super().matches(scope)


def reference_page(visit: UseVisit) -> Response:
    return visit.page("reference.html")


def unknown_page(path: str, visit: UseVisit) -> Response:
    if path.endswith("/") and (trimmed := path.strip("/")).isalpha() and trimmed.isascii():
        return Response(status_code=307, headers={"Location": f"{visit.root}/{trimmed}"})
    raise NotFound("There is no page at this address. Check it, or start from the overview.")


router.add_api_route("/docs", reference_page, route_class_override=PageRoute, openapi_extra=OPEN)
router.add_api_route("/{path:path}", unknown_page, route_class_override=_ForBrowsers, openapi_extra=OPEN)
