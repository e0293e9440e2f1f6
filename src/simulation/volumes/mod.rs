//! Volumes, and the long work on them: against the model, on hostile streams, and case by case.

#[cfg(test)]
mod cases;
pub mod hostile;
#[cfg(test)]
mod replicas;
#[cfg(test)]
mod rollbacks;
#[cfg(test)]
mod run;
mod shape;
