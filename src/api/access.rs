//! What a caller may do. The gatekeeper attaches it to every request that it admits.

use std::sync::Arc;

use tonic::Status;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Access {
    may_write: bool,
    /// Sorted. `None` stands for every tenant.
    tenants: Option<Arc<[String]>>,
}

impl Access {
    pub const READ: Self = Self { may_write: false, tenants: None };
    pub const WRITE: Self = Self { may_write: true, tenants: None };

    pub fn of<T>(request: &tonic::Request<T>) -> Self {
        request.extensions().get().cloned().unwrap_or(Self::READ)
    }

    pub fn grant<T>(&self, mut request: tonic::Request<T>) -> tonic::Request<T> {
        request.extensions_mut().insert(self.clone());
        request
    }

    /// The same rights, for no other tenants than these.
    pub fn bound_to(&self, tenants: &[impl AsRef<str>]) -> Self {
        let allowed = tenants.iter().map(AsRef::as_ref).filter(|tenant| self.may_see(tenant));
        let mut tenants: Vec<_> = allowed.map(str::to_owned).collect();
        tenants.sort();
        tenants.dedup();
        Self { may_write: self.may_write, tenants: Some(tenants.into()) }
    }

    /// What both allow.
    pub fn intersection(&self, other: &Self) -> Self {
        let shared = other.tenants().map_or_else(|| self.clone(), |tenants| self.bound_to(tenants));
        Self { may_write: self.may_write && other.may_write, ..shared }
    }

    pub fn may_write(&self) -> bool {
        self.may_write
    }

    pub fn check_write(&self) -> Result<(), Status> {
        match self.may_write {
            true => Ok(()),
            false => Err(Status::permission_denied("this token is read-only")),
        }
    }

    /// For what all tenants share: the nodes and the clock.
    pub fn check_cluster_write(&self) -> Result<(), Status> {
        self.check_write()?;
        match self.is_unbound() {
            true => Ok(()),
            false => Err(Status::permission_denied(
                "a token that is bound to tenants may change only workflows",
            )),
        }
    }

    pub fn may_see(&self, tenant: &str) -> bool {
        self.tenants().is_none_or(|tenants| tenants.iter().any(|own| own == tenant))
    }

    /// Whether the caller acts for every tenant.
    pub fn is_unbound(&self) -> bool {
        self.tenants.is_none()
    }

    /// The tenants that the caller is bound to, in order of name.
    pub fn tenants(&self) -> Option<&[String]> {
        self.tenants.as_deref()
    }
}
