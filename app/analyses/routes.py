from app.web.route import api_router

router = api_router("Analyses")
