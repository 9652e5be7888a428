//! The register of a folder of signed records.
