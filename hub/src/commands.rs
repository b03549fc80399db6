//! The commands that manage robots and links. They only change files, which a running hub follows.

use nowcam_app::{Cause, Failure, announce, cli, require};
use nowcam_common::secure::Key;
use nowcam_common::text::{escape, excerpt};
use nowcam_net::key_file;

use crate::flags::Flags;
use crate::links::{self, Link, MAX_LINKS};
use crate::state::{State, date, unix_time};

/// Shows a command that copies the key, so that the key itself is never shown.
pub fn add_robot(flags: &Flags, name: &str) -> Result<(), Failure> {
    let path = flags.key_path()?;
    let _lock = State::open(&path)?.lock()?;
    // The key file would change a name that it cannot hold, and links would then not find the robot.
    let line = format!("{} {name}", "0".repeat(64));
    let is_kept =
        key_file::parse(&line).is_ok_and(|it| *it[0].name == *name) && !name.contains('+');
    require(is_kept, "give the robot a short name with none of # + , ; | in it, such as rover-1")?;
    require(
        key_file::load_any(&path)?.iter().all(|it| *it.name != *name),
        format!(
            "{} has a robot named \"{name}\" already; choose another name, or remove its line",
            path.display()
        ),
    )?;
    let line = key_file::add(&path, name, cli::rights(&flags.allow))?;
    let quoted = path.display().to_string().replace('\'', r"'\''");
    announce(&format!(
        "Added the robot \"{name}\" to {}. A sender dials with the first key in its key file, so put it there:\n  \
         sed -n {line}p '{quoted}' | ssh ROBOT 'umask 077; mkdir -p .config/nowcam; cd .config/nowcam; touch key; cat - key > key.new && mv key.new key'\n\
         The hub may drive and talk only if that line has +drive and +talk on the robot. --allow writes them.",
        path.display()
    ));
    Ok(())
}

pub fn add_link(flags: &Flags, robot: Option<&str>) -> Result<(), Failure> {
    let path = flags.key_path()?;
    if let Some(robot) = robot {
        let keys = key_file::load_any(&path)?;
        require(keys.iter().any(|it| *it.name == *robot), no_such_robot(robot, &keys))?;
    }
    require(!flags.person.trim().is_empty(), "--for needs a name")?;
    let (state, rights) = (State::open(&path)?, cli::rights(&flags.allow));
    let stored = if flags.names_web() { None } else { state.url()? };
    let front_page = stored.unwrap_or_else(|| flags.url());
    let expires = flags.expires.0.map(|it| unix_time() + it.as_secs().ceil() as u64);
    let link = Link::new(flags.person.trim(), robot, rights, expires);
    links::change(&state, |links| {
        links.push(link.clone());
        require(
            links.len() <= MAX_LINKS,
            format!("a hub has at most {MAX_LINKS} links; end one with --revoke"),
        )
    })?;
    // Scripts take all of standard output as the link.
    cli::print(&(link.url(&front_page) + "\n"));
    let [id, person, robot, may, expires] = row(&link);
    announce(&format!(
        "This link of {person} may {may}: {robot}. It expires: {expires}. To end it sooner: --revoke {id}"
    ));
    let is_private = ["https:", "http://localhost", "http://127.", "http://[::1]"]
        .iter()
        .any(|it| front_page.starts_with(it));
    if (rights.drive || rights.talk) && !is_private {
        announce(
            "Over plain HTTP it only watches, unless it is opened as localhost. Give the hub --domain or --web-cert.",
        );
    }
    Ok(())
}

pub fn list_links(flags: &Flags) -> Result<(), Failure> {
    let links = links::load(&State::open(&flags.key_path()?)?)?;
    let header = ["ID", "PERSON", "ROBOT", "MAY", "EXPIRES"].map(String::from);
    let rows = Vec::from_iter([header].into_iter().chain(links.iter().map(row)));
    let width = |column: usize| rows.iter().map(|it| it[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; 5] = std::array::from_fn(width);
    for row in &rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cli::print(&format!("{}\n", cells.collect::<String>().trim_end()));
    }
    Ok(())
}

pub fn revoke(flags: &Flags, id: &str) -> Result<(), Failure> {
    let link = links::change(&State::open(&flags.key_path()?)?, |links| {
        let found = links.extract_if(.., |it| it.id.eq_ignore_ascii_case(id.trim())).next();
        let mistake =
            format!("no link has the id \"{}\"; --list-links shows those that work", excerpt(id));
        found.ok_or(Failure::new(Cause::InvalidConfig, mistake))
    })?;
    announce(&format!("Revoked the link of {}.", escape(&link.person)));
    Ok(())
}

fn row(link: &Link) -> [String; 5] {
    let rights = [(true, "watch"), (link.drive, "drive"), (link.talk, "talk")];
    let may =
        Vec::from_iter(rights.into_iter().filter_map(|(has, it)| has.then_some(it))).join(",");
    let robot = link.robot.as_deref().map_or("all robots".into(), escape);
    [escape(&link.id), escape(&link.person), robot, may, link.expires.map_or("never".into(), date)]
}

fn no_such_robot(name: &str, keys: &[Key]) -> String {
    let names = Vec::from_iter(keys.iter().map(|it| &*it.name)).join(", ");
    let others =
        if names.is_empty() { String::new() } else { format!("choose one of {names}, or ") };
    format!("the key file has no robot named \"{}\"; {others}add it with --new-key", excerpt(name))
}
