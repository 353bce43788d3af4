"""A model's report: one HTML page, and its figures."""

from ftr_dask.report.page import figures, write_report

__all__ = ["figures", "write_report"]
