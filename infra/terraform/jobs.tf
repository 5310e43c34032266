# Cloud Scheduler starts a Cloud Run job, which is the driver: it submits the pipeline to Dataflow
# and waits, so its exit code is the night's outcome.

locals {
  images  = "${var.region}-docker.pkg.dev/${var.project}/${google_artifact_registry_repository.images.repository_id}"
  audio   = google_storage_bucket.kept["audio"].url
  catalog = google_storage_bucket.kept["catalog"].url
  kept    = google_storage_bucket.kept["kept"].url
  uploads = google_storage_bucket.kept["uploads"].url
  rescans = google_storage_bucket.kept["rescans"].url

  ingest         = ["ingest", local.audio, local.catalog, "--json"]
  ingest_uploads = ["ingest", local.kept, local.uploads, "--uploads", "--prune", "--json"]
  rescan         = ["rescan", local.catalog, local.uploads, "${local.rescans}/{date}", "--since=last", "--json"]

  dataflow = [
    "--runner=DataflowRunner",
    "--project=${var.project}",
    "--region=${var.region}",
    "--temp_location=${google_storage_bucket.temp.url}/temp",
    "--staging_location=${google_storage_bucket.temp.url}/staging",
    "--service_account_email=${google_service_account.account["worker"].email}",
    "--sdk_container_image=${local.images}/earmark-dataflow:${var.image_tag}",
    "--sdk_location=container",
    "--subnetwork=regions/${var.region}/subnetworks/${google_compute_subnetwork.workers.name}",
    "--no_use_public_ips",
    "--machine_type=${var.machine_type}",
    "--max_num_workers=${var.max_workers}",
    "--disk_size_gb=50",
    # It ends before its driver does. The next night reuses what was hashed.
    "--dataflow_service_options=max_workflow_runtime_walltime_seconds=79200",
  ]

  # Dataflow refuses a second running job of one name. The jobs need not wait for each other: what
  # lands too late for a rescan is taken up by the next.
  jobs = {
    ingest = {
      schedule = var.schedule
      args     = concat(local.ingest, var.ingest_options, ["--"], ["--job_name=earmark-ingest"], local.dataflow)
    }
    ingest-uploads = {
      schedule = var.schedule
      args     = concat(local.ingest_uploads, var.uploads_options, ["--"], ["--job_name=earmark-uploads"], local.dataflow)
    }
    rescan = {
      schedule = var.rescan_schedule
      args     = concat(local.rescan, var.rescan_options, ["--"], ["--job_name=earmark-rescan"], local.dataflow)
    }
    gc = {
      schedule = "0 14 * * 0"
      args     = ["gc", local.catalog, "--json"]
    }
    gc-uploads = {
      schedule = "0 14 * * 0"
      args     = ["gc", local.uploads, "--json"]
    }
  }
}

resource "google_cloud_run_v2_job" "job" {
  for_each = local.jobs

  name                = "earmark-${each.key}"
  location            = var.region
  deletion_protection = false

  template {
    template {
      service_account = google_service_account.account["driver"].email
      timeout         = "82800s"
      max_retries     = 0

      containers {
        image = "${local.images}/earmark:${var.image_tag}"
        args  = each.value.args

        resources {
          limits = {
            cpu    = "1"
            memory = "2Gi"
          }
        }
      }
    }
  }
}

resource "google_cloud_scheduler_job" "job" {
  for_each = local.jobs

  name      = "earmark-${each.key}"
  schedule  = each.value.schedule
  time_zone = "Etc/UTC"

  http_target {
    http_method = "POST"
    uri         = "https://run.googleapis.com/v2/${google_cloud_run_v2_job.job[each.key].id}:run"

    oauth_token {
      service_account_email = google_service_account.account["scheduler"].email
    }
  }
}
