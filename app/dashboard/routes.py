from fastapi import APIRouter

from app.dashboard.views import (
    access,
    admin,
    datasets,
    designs,
    experiments,
    files,
    jobs,
    lists,
    metrics,
    plans,
    studies,
    suggestions,
)

router = APIRouter(include_in_schema=False)

for _views in (
    access,
    admin,
    datasets,
    designs,
    experiments,
    jobs,
    lists,
    metrics,
    plans,
    studies,
    suggestions,
):
    router.include_router(_views.router)
router.include_router(files.router)  # last, since it takes the addresses that no other has
