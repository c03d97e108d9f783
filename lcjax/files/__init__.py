"""The files that lcjax writes."""
