"""Where audio comes from: folders, prefixes and manifests."""
