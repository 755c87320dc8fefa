//! The certificates and passwords in force. A reload that fails keeps the old ones.

use std::sync::{Arc, PoisonError, RwLock};

use rustls::ServerConfig;

use super::passwords::Passwords;
use super::{ServerError, ServerSettings, tls};

#[derive(Default)]
pub struct Secrets {
    tls: RwLock<Option<Arc<ServerConfig>>>,
    passwords: RwLock<Option<Passwords>>,
}

impl Secrets {
    pub fn load_tls(&self, settings: &ServerSettings) -> Result<(), ServerError> {
        let config = settings.tls.as_ref().map(tls::load).transpose()?;
        *self.tls.write().unwrap_or_else(PoisonError::into_inner) = config;
        Ok(())
    }

    pub fn load_passwords(&self, settings: &ServerSettings) -> Result<(), ServerError> {
        let passwords = settings.password_file.as_deref().map(Passwords::load).transpose()?;
        *self.passwords.write().unwrap_or_else(PoisonError::into_inner) = passwords;
        Ok(())
    }

    pub fn tls(&self) -> Option<Arc<ServerConfig>> {
        self.tls.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn accept(&self, user: &[u8], password: &[u8]) -> bool {
        let passwords = self.passwords.read().unwrap_or_else(PoisonError::into_inner);
        passwords.as_ref().is_some_and(|passwords| passwords.accept(user, password))
    }
}
