"""What /v1/solve takes and answers, and the pool job that does it. Free of FastAPI."""
