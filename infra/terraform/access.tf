locals {
  accounts = {
    scheduler = "Starts the jobs"
    driver    = "Submits the jobs to Dataflow, and runs gc"
    worker    = "Dataflow's workers"
    lookup    = "The lookup service, wherever it runs"
  }

  # "account bucket" = role
  bucket_roles = {
    "driver audio"   = "roles/storage.objectViewer"
    "driver catalog" = "roles/storage.objectUser"
    "driver keys"    = "roles/storage.objectViewer"
    "driver kept"    = "roles/storage.objectViewer"
    "driver uploads" = "roles/storage.objectUser"
    "driver rescans" = "roles/storage.objectUser"
    "worker audio"   = "roles/storage.objectViewer"
    "worker catalog" = "roles/storage.objectUser"
    "worker keys"    = "roles/storage.objectViewer"
    "worker kept"    = "roles/storage.objectViewer"
    "worker uploads" = "roles/storage.objectUser"
    "worker rescans" = "roles/storage.objectUser"
    "lookup kept"    = "roles/storage.objectUser"
    "lookup catalog" = "roles/storage.objectViewer"
    "lookup keys"    = "roles/storage.objectViewer"
  }
}

resource "google_service_account" "account" {
  for_each = local.accounts

  account_id  = "earmark-${each.key}"
  description = each.value
  depends_on  = [google_project_service.api]
}

resource "google_storage_bucket_iam_member" "kept" {
  for_each = local.bucket_roles

  bucket = google_storage_bucket.kept[split(" ", each.key)[1]].name
  role   = each.value
  member = google_service_account.account[split(" ", each.key)[0]].member
}

resource "google_storage_bucket_iam_member" "temp" {
  for_each = toset(["driver", "worker"])

  bucket = google_storage_bucket.temp.name
  role   = "roles/storage.objectUser"
  member = google_service_account.account[each.key].member
}

# Beam reads the bucket's own metadata before it stages a file.
resource "google_storage_bucket_iam_member" "staging" {
  bucket = google_storage_bucket.temp.name
  role   = "roles/storage.legacyBucketReader"
  member = google_service_account.account["driver"].member
}

resource "google_project_iam_member" "dataflow" {
  for_each = {
    driver = "roles/dataflow.developer"
    worker = "roles/dataflow.worker"
  }

  project = var.project
  role    = each.value
  member  = google_service_account.account[each.key].member
}

resource "google_service_account_iam_member" "driver_starts_workers" {
  service_account_id = google_service_account.account["worker"].name
  role               = "roles/iam.serviceAccountUser"
  member             = google_service_account.account["driver"].member
}

resource "google_artifact_registry_repository_iam_member" "worker_pulls" {
  repository = google_artifact_registry_repository.images.name
  location   = var.region
  role       = "roles/artifactregistry.reader"
  member     = google_service_account.account["worker"].member
}

resource "google_cloud_run_v2_job_iam_member" "scheduler_starts" {
  for_each = local.jobs

  name     = google_cloud_run_v2_job.job[each.key].name
  location = var.region
  role     = "roles/run.invoker"
  member   = google_service_account.account["scheduler"].member
}
