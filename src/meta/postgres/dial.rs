//! Makes a connection to a database's server.

use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{DatabaseAddress, DatabaseError};

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);

pub struct Dialer {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Dialer {
    /// Reads the password and the certificates, and does not connect yet.
    pub fn new(address: &DatabaseAddress) -> Result<Self, DatabaseError> {
        let (config, tls) = address.settings().map_err(DatabaseError::Settings)?;
        Ok(Self { config, tls })
    }

    /// The client works only while its caller blocks on the runtime.
    pub fn connect(&self) -> Result<(Client, Runtime), DatabaseError> {
        crate::locks::assert_may_block();
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| DatabaseError::Away(error.to_string()))?;
        let connecting =
            async { tokio::time::timeout(CONNECT_DEADLINE, self.config.connect(self.tls.clone())).await };
        let late = |_| DatabaseError::Away("it did not answer in time".into());
        let (client, driver) = runtime.block_on(connecting).map_err(late)??;
        runtime.spawn(driver);
        Ok((client, runtime))
    }
}
