from app.studies.service import plan_validation

__all__ = ["plan_validation"]
