from ..emulators.decoder import FIELDS, Forecast

__all__ = ["FIELDS", "Forecast"]
