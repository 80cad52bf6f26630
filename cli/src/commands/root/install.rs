//! Installing and removing service mode, as root. Each step looks at what is there, so either can be run
//! again after it was killed.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::file_error;
use agentpay_protocol::{Code, Error, Result};

use super::as_user::AsUser;
use super::messages::{InstallPlan, Installed, Task, WalletPlan};
use super::moving::{Side, check_target, erase_original, hand_over};
use super::ownership::{is_roots, make_folder_for, make_roots_folder};
use super::{accounts, program, supervisor};
use crate::os_user::OsUser;
use crate::service::environment::{self, Environment};
use crate::service::{Definition, Layout, stored_password};

pub fn install(plan: InstallPlan) -> Result<Installed> {
    let layout = Layout::of_this_machine();
    let admin_user = OsUser::with_uid(plan.admin_uid)?;
    let service_user = accounts::ensure_service_user(&layout.user, &admin_user)?;
    let program = program::install()?;
    make_folder_for(&service_user, &layout.home.dir, 0o700)?;
    make_folder_for(&service_user, &layout.home.default_backup_folder(), 0o700)?;

    let service = Side { owner: AsUser::new(&program, &service_user), dir: &layout.home.dir };
    let admin = AsUser::new(&program, &admin_user);
    let mut warnings = Vec::new();
    let old_home = provide_wallet(plan.wallet, &plan.password, admin, &service)?;

    make_roots_folder(layout.folder())?;
    let is_sealed = plan.seals_to_tpm;
    let stores_password =
        plan.stores_password && store_password(&layout, &plan.password, is_sealed, &mut warnings);
    let definition = Definition {
        program: program.clone(),
        home: layout.home.clone(),
        user: Some(layout.user.clone()),
        flags: layout.flags_with_admin(admin_user.uid),
        credential: stores_password.then(|| layout.credential_file()),
        is_sealed,
        environment: trusted_environment(plan.environment, &mut warnings)?,
        environment_file: layout.folder().join(environment::FILE),
    };
    let text = definition.text(layout.manager)?;
    // It is stopped first, so that a run that is killed here leaves no daemon with outdated flags.
    supervisor::stop(&layout, service.owner)?;
    definition.write(layout.manager, &layout.file, &text)?;
    if !stores_password {
        let _ = std::fs::remove_file(layout.credential_file());
    }
    if definition.environment.is_empty() && std::fs::remove_file(&definition.environment_file).is_ok() {
        warnings.push("this shell has no proxy or certificate variables, so the service lost its own".into());
    }
    // Until the unit was written, the retired files were what told the next run where the wallet is.
    if let Some(dir) = &old_home {
        warnings.extend(erase_original(&Side { owner: admin, dir }, &service)?);
    }
    supervisor::start(&layout, &definition, service.owner)?;
    Ok(Installed {
        starts_at_boot: supervisor::has_service_manager(),
        stores_password,
        warnings,
        admins_ways_to_root: accounts::ways_to_root(&admin_user),
    })
}

/// Afterwards the service's home holds a vault that the password opens. Returns the home that it came from.
fn provide_wallet(
    plan: WalletPlan,
    password: &Secret,
    admin: AsUser,
    service: &Side,
) -> Result<Option<PathBuf>> {
    let has_vault = service.contents()?.live_vault.is_some();
    let mut old_home = None;
    match plan {
        WalletPlan::Move { from } => {
            hand_over(&Side { owner: admin, dir: &from }, service, Some(password.clone()))?;
            old_home = Some(from);
        }
        WalletPlan::Create { key } if !has_vault => {
            service.owner.run::<()>(&Task::Create {
                home: service.home(),
                password: password.clone(),
                key,
            })?;
        }
        WalletPlan::Keep if !has_vault => {
            let message = format!("the service is installed, and {} holds no vault", service.dir.display());
            return Err(Error::new(Code::NotFound, message)
                .hint("run `agentpay daemon uninstall`, and then `agentpay setup`"));
        }
        WalletPlan::Create { .. } | WalletPlan::Keep => {}
    }
    if has_vault {
        let check = Task::CheckPassword { home: service.home(), password: password.clone() };
        service.owner.run::<()>(&check).map_err(|error| {
            error.hint(format!("{} already holds a vault; give its password", service.dir.display()))
        })?;
    }
    Ok(old_home)
}

/// Says whether it is stored. The service works without it, so a failure is a warning.
fn store_password(layout: &Layout, password: &Secret, is_sealed: bool, warnings: &mut Vec<String>) -> bool {
    let path = layout.credential_file();
    let stored = stored_password::save_credential(&path, password, is_sealed).and_then(|()| {
        let closed = std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600));
        closed.map_err(|error| file_error("protect", &path, &error))
    });
    if let Err(error) = &stored {
        warnings.push(format!("the password was not stored: {}", error.message));
    }
    stored.is_ok()
}

/// Whoever can write the service's certificates can pose as any RPC endpoint.
fn trusted_environment(mut pairs: Vec<(String, String)>, warnings: &mut Vec<String>) -> Result<Environment> {
    pairs.retain(|(name, value)| {
        let names_files = environment::CERTIFICATE_VARIABLES.contains(&name.as_str());
        let is_trusted = !names_files || value.split(':').all(|path| is_roots(Path::new(path)));
        if !is_trusted {
            warnings
                .push(format!("the service does not get {name}, since not only root can change its files"));
        }
        is_trusted
    });
    Environment::from_pairs(pairs)
}

/// The wallet goes back to the admin, so no key is lost. Returns warnings.
pub fn uninstall(admin_uid: u32, admins_home: &Path) -> Result<Vec<String>> {
    let layout = Layout::of_this_machine();
    let admin_user = OsUser::with_uid(admin_uid)?;
    let service_user = OsUser::get(&layout.user)?;
    let program = program::ensure_present()?;
    let service = Side { owner: AsUser::new(&program, &service_user), dir: &layout.home.dir };
    let admin = Side { owner: AsUser::new(&program, &admin_user), dir: admins_home };
    check_target(&service, &admin).map_err(|error| match error.code {
        Code::AlreadyExists => error.hint("set AGENTPAY_HOME to a new folder, and run this again"),
        _ => error,
    })?;

    supervisor::stop(&layout, service.owner)?;
    let mut warnings = Vec::new();
    let contents = service.contents()?;
    if contents.live_vault.is_some() || contents.retired_vault.is_some() {
        hand_over(&service, &admin, None)?;
        warnings.extend(erase_original(&service, &admin)?);
    }
    if warnings.is_empty() {
        service.owner.run::<()>(&Task::RemoveHome { home: service.home() })?;
    }
    // Only empty folders are removed, so backups stay.
    let socket_folder = layout.home.socket.parent().unwrap_or(&layout.home.socket);
    let _ = std::fs::remove_dir(socket_folder);
    for folder in [layout.home.dir.clone(), layout.home.default_backup_folder()] {
        if std::fs::remove_dir(&folder).is_err() && folder.exists() {
            warnings.push(format!("{} is not empty, and was kept", folder.display()));
        }
    }

    supervisor::disable(&layout);
    let _ = std::fs::remove_file(layout.credential_file());
    let _ = std::fs::remove_file(layout.folder().join(environment::FILE));
    // The unit goes last, since it is what tells the next run that there is something to remove.
    std::fs::remove_file(&layout.file).map_err(|error| file_error("remove", &layout.file, &error))?;
    supervisor::reload(&layout);
    Ok(warnings)
}
