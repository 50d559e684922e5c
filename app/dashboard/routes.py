from fastapi import APIRouter

from app.dashboard.views import access, datasets, designs, experiments, files, jobs, lists, studies

router = APIRouter(include_in_schema=False)

# `files` comes last, since it takes the addresses that no other has.
for _views in (access, lists, datasets, designs, experiments, studies, jobs, files):
    router.include_router(_views.router)
