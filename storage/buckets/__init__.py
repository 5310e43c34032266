"""The stores for gs:// and s3://."""
