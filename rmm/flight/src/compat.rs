//! Names that were released and have since moved. They keep working, and nothing in this project uses them.

#[deprecated = "use `SearchArea`"]
#[doc(hidden)]
pub type Spot = crate::SearchArea;
