"""Named objects in a folder or a bucket, and local copies of them. It knows no catalog."""
