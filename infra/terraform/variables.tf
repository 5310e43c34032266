variable "project" {
  type        = string
  description = "A project of its own: Dataflow's worker role reaches every bucket in it."
}

variable "region" {
  type    = string
  default = "europe-west1"
}

variable "image_tag" {
  type        = string
  description = "The tag of the images earmark and earmark-dataflow in the repository made here."
}

variable "alert_email" {
  type = string
}

variable "schedule" {
  type        = string
  default     = "0 2 * * *"
  description = "When the ingest starts, in UTC."
}

variable "ingest_options" {
  type        = list(string)
  default     = ["--prune"]
  description = "Such as --scheme=NAME, or --key-file=gs://PROJECT-earmark-keys/key."
}

variable "uploads_options" {
  type        = list(string)
  default     = []
  description = "For the ingest of what the service keeps, such as --key-file."
}

variable "rescan_schedule" {
  type        = string
  default     = "0 8 * * *"
  description = "When the rescan starts, in UTC. Choose a time by which the ingests have ended."
}

variable "rescan_options" {
  type        = list(string)
  default     = []
  description = "Such as --policy=gs://PROJECT-earmark-keys/policy.toml, or --key-file."
}

variable "machine_type" {
  type        = string
  default     = "n2-standard-4"
  description = "x86-64, with 4 GB a vCPU: a batch job runs one decoder or builder on each."
}

variable "max_workers" {
  type    = number
  default = 20
}

variable "catalog_soft_delete_days" {
  type        = number
  default     = 0
  description = "How long what gc deletes can still be restored, and is billed."

  validation {
    condition     = contains(concat([0], range(7, 91)), var.catalog_soft_delete_days)
    error_message = "Cloud Storage takes 0, or from 7 to 90 days."
  }
}
