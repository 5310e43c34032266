terraform {
  required_version = ">= 1.6"

  required_providers {
    google = {
      source  = "hashicorp/google"
      version = "~> 6.50"
    }
  }
}

provider "google" {
  project = var.project
  region  = var.region
}

resource "google_project_service" "api" {
  for_each = toset(["artifactregistry", "cloudresourcemanager", "cloudscheduler", "compute", "dataflow", "iam", "logging", "monitoring", "run", "storage"])

  service            = "${each.key}.googleapis.com"
  disable_on_destroy = false
}

locals {
  # Left to its default, Cloud Storage would keep for a week the fingerprints that gc has deleted.
  soft_delete_days = {
    audio   = 7
    catalog = var.catalog_soft_delete_days
    keys    = 7
    kept    = 0
    uploads = 0
    rescans = 7
  }
}

resource "google_storage_bucket" "kept" {
  for_each = local.soft_delete_days

  name                        = "${var.project}-earmark-${each.key}"
  location                    = var.region
  uniform_bucket_level_access = true
  public_access_prevention    = "enforced"
  depends_on                  = [google_project_service.api]

  soft_delete_policy {
    retention_duration_seconds = each.value * 86400
  }

  lifecycle {
    prevent_destroy = true
  }
}

resource "google_storage_bucket" "temp" {
  name                        = "${var.project}-earmark-temp"
  location                    = var.region
  uniform_bucket_level_access = true
  public_access_prevention    = "enforced"
  force_destroy               = true
  depends_on                  = [google_project_service.api]

  soft_delete_policy {
    retention_duration_seconds = 0
  }

  lifecycle_rule {
    condition {
      age = 7
    }
    action {
      type = "Delete"
    }
  }
}

resource "google_artifact_registry_repository" "images" {
  repository_id = "earmark"
  location      = var.region
  format        = "DOCKER"
  depends_on    = [google_project_service.api]
}

# Workers decode files from strangers, so they get no route to the internet, only to Google's APIs.
resource "google_compute_network" "workers" {
  name                    = "earmark"
  auto_create_subnetworks = false
  depends_on              = [google_project_service.api]
}

resource "google_compute_subnetwork" "workers" {
  name                     = "earmark"
  network                  = google_compute_network.workers.id
  ip_cidr_range            = "10.80.0.0/20"
  private_ip_google_access = true
}

resource "google_compute_firewall" "between_workers" {
  name        = "earmark-dataflow"
  network     = google_compute_network.workers.id
  source_tags = ["dataflow"]
  target_tags = ["dataflow"]

  allow {
    protocol = "tcp"
    ports    = ["12345-12346"]
  }
}

output "images" {
  value = local.images
}

output "audio" {
  value = local.audio
}

output "catalog" {
  value = local.catalog
}

output "kept" {
  value = local.kept
}

output "rescans" {
  value = local.rescans
}

output "lookup_account" {
  value = google_service_account.account["lookup"].email
}
