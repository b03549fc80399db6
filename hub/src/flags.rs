//! The command line.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use clap::{ArgGroup, Parser};
use nowcam_app::{Failure, cli, own_name};
use nowcam_common::units::Span;
use nowcam_net::{HostPort, ListenAddress, key_file};

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
const HTTPS_PORT: u16 = 443;
const HTTP_PORT: u16 = 80;
const USUAL_WEB_PORT: u16 = 8080;

const EXAMPLES: &str = "Examples:
  nowcam-hub --new-key rover-1 --allow drive                  add a robot
  nowcam-hub --domain hub.example                             run the hub, with HTTPS
  nowcam-hub --web-link rover-1 --allow drive --expires 8h    print a link that drives it";

/// Lets browsers watch and drive robots that dial it, from behind any NAT
#[derive(Parser)]
#[command(name = "nowcam-hub", version, args_override_self = true, before_help = EXAMPLES)]
#[command(group(ArgGroup::new("command").args(["new_key", "web_link", "list_links", "revoke"])))]
pub struct Flags {
    /// The robots' keys. The hub's links and logs are in a folder beside it [default: $XDG_CONFIG_HOME/nowcam/key]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,

    /// The UDP port that robots dial
    #[arg(long, value_name = "[ADDR:]PORT", default_value = "5004", help_heading = "Robots")]
    pub listen: ListenAddress,

    /// Add a robot of this name to the key file, say how to give it its key, and exit
    #[arg(long, value_name = "NAME", help_heading = "Robots")]
    pub new_key: Option<String>,

    /// Print a link to this robot, or without a name to all robots, and exit
    #[arg(long, value_name = "ROBOT", help_heading = "People")]
    pub web_link: Option<Option<String>>,

    /// Whose link it is. Other viewers and the log of driving show this name
    #[arg(
        long = "for",
        value_name = "PERSON",
        default_value = "guest",
        requires = "web_link",
        help_heading = "People"
    )]
    pub person: String,

    /// What the link may do beside watching. With --new-key, what the robot is to let the hub do
    #[arg(long, value_name = "drive,talk", value_delimiter = ',', value_parser = ["drive", "talk"], ignore_case = true, hide_possible_values = true, help_heading = "People")]
    pub allow: Vec<String>,

    /// How long the link works, such as 90m, 8h, 7d or never
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = parse_lifetime, requires = "web_link", help_heading = "People")]
    pub expires: Lifetime,

    /// List the links that work, and exit
    #[arg(long, help_heading = "People")]
    pub list_links: bool,

    /// End the link with this id from --list-links, and exit
    #[arg(long, value_name = "ID", help_heading = "People")]
    pub revoke: Option<String>,

    /// Serve HTTPS under this name, with a certificate that is got and renewed by ACME. Using it accepts the authority's terms
    #[arg(long, value_name = "NAME", value_parser = parse_domain, conflicts_with = "web_cert", help_heading = "Web")]
    pub domain: Option<String>,

    /// The ACME authority, in place of Let's Encrypt
    #[arg(long, value_name = "URL", default_value = LETS_ENCRYPT, hide_default_value = true, requires = "domain", help_heading = "Web")]
    pub acme_directory: String,

    /// Serve the pages on this TCP port, and browsers' media on it and on the UDP port of the same number [default: 443 with --domain, else 8080]
    #[arg(long, value_name = "[ADDR:]PORT", help_heading = "Web")]
    web: Option<ListenAddress>,

    /// Serve HTTPS with this certificate chain, in PEM. It is read again when it changes
    #[arg(long, value_name = "FILE", requires = "web_key", help_heading = "Web")]
    pub web_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "web_cert", help_heading = "Web")]
    pub web_key: Option<PathBuf>,

    /// The address that links begin with, where people reach the hub through a proxy or by another name
    #[arg(long, value_name = "URL", value_parser = parse_url, help_heading = "Web")]
    web_url: Option<String>,

    /// Publish this robot to a media server by WHIP. Without a name, publish every robot, with its name in place of {robot} in the URL; repeats
    #[arg(long, value_name = "[ROBOT=]URL", help_heading = "Web")]
    pub whip: Vec<String>,

    /// A file that holds the WHIP server's bearer token
    #[arg(long, value_name = "FILE", requires = "whip", help_heading = "Web")]
    pub whip_token_file: Option<PathBuf>,

    /// Record each robot while it is connected, as DIR/ROBOT/TIME.mp4, or with its messages as NAME-ROBOT-TIME.mcap. All of its cameras are then always sent
    #[arg(long, value_name = "DIR|NAME.mcap", help_heading = "Running")]
    pub record: Option<PathBuf>,

    /// Cut the recordings into numbered files of this length, such as 600 or 10m
    #[arg(long, value_name = "DURATION", requires = "record", help_heading = "Running")]
    pub segment: Option<Span>,

    /// Serve /metrics for Prometheus, and /healthz, on this TCP port. A port by itself is on the loopback address
    #[arg(long, value_name = "[ADDR:]PORT", value_parser = cli::local_address, help_heading = "Running")]
    pub metrics: Option<SocketAddr>,

    /// Write one JSON object of figures a second; - is standard output
    #[arg(long, value_name = "FILE", help_heading = "Running")]
    pub stats: Option<PathBuf>,

    /// How many robots may be connected at once
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=256), help_heading = "Running")]
    pub max_robots: u16,

    /// How many viewers may be connected at once, to all robots together
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = clap::value_parser!(u16).range(1..=1024), help_heading = "Running")]
    pub max_viewers: u16,

    /// How many pictures the hub may encode at once, for viewers whose links are too slow for the robot's own
    #[arg(long, value_name = "N", default_value_t = 4, help_heading = "Running")]
    pub max_reencodes: u8,

    /// Stop cleanly after this long
    #[arg(long, value_name = "SECONDS", help_heading = "Running")]
    pub duration: Option<Span>,
}

/// `None` is for ever.
#[derive(Clone, Copy)]
pub struct Lifetime(pub Option<Span>);

impl Flags {
    pub fn key_path(&self) -> Result<PathBuf, Failure> {
        Ok(self.key_file.clone().map_or_else(key_file::default_path, Ok)?)
    }

    pub fn web_address(&self) -> SocketAddr {
        let port = if self.domain.is_some() { HTTPS_PORT } else { USUAL_WEB_PORT };
        self.web.unwrap_or(ListenAddress::any(port)).0
    }

    /// Whether any flag says where the pages are.
    pub fn names_web(&self) -> bool {
        self.web_url.is_some()
            || self.domain.is_some()
            || self.web.is_some()
            || self.web_cert.is_some()
    }

    /// Where people reach the front page. It ends with a slash.
    pub fn url(&self) -> String {
        let (address, is_https) =
            (self.web_address(), self.domain.is_some() || self.web_cert.is_some());
        let host = self.domain.clone().unwrap_or_else(|| own_name(address));
        let (scheme, usual) = if is_https { ("https", HTTPS_PORT) } else { ("http", HTTP_PORT) };
        let authority = HostPort { host, port: address.port() }.to_string();
        let authority = authority.strip_suffix(&format!(":{usual}")).unwrap_or(&authority);
        self.web_url.clone().unwrap_or_else(|| format!("{scheme}://{authority}/"))
    }

    /// The WHIP URLs to which a robot is published. With `None`, all of them as they were given.
    pub fn whip_urls(&self, robot: Option<&str>) -> impl Iterator<Item = String> {
        self.whip.iter().filter_map(move |text| {
            let named = text.split_once('=').filter(|(name, _)| !name.contains("://"));
            let (name, url) = named.map_or((None, text.as_str()), |(name, url)| (Some(name), url));
            let is_its = name.is_none() || robot.is_none() || name == robot;
            is_its.then(|| url.replace("{robot}", &nowcam_web::url_part(robot.unwrap_or("robot"))))
        })
    }
}

fn parse_lifetime(text: &str) -> Result<Lifetime, String> {
    if text.eq_ignore_ascii_case("never") {
        return Ok(Lifetime(None));
    }
    let span = text.parse().ok().filter(|it| *it < Span::secs(100 * 365 * 86_400));
    span.map(|it| Lifetime(Some(it)))
        .ok_or("expected a time such as 90m, 8h or 7d, or never".into())
}

fn parse_domain(text: &str) -> Result<String, String> {
    let name = text.trim_end_matches('.').to_ascii_lowercase();
    let is_label =
        |it: &str| !it.is_empty() && it.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
    let is_name = name.split('.').all(is_label) && name.parse::<Ipv4Addr>().is_err();
    is_name.then_some(name).ok_or("expected a DNS name alone, such as hub.example".into())
}

fn parse_url(text: &str) -> Result<String, String> {
    let rest = text.strip_prefix("https://").or(text.strip_prefix("http://"));
    let is_plain = |it: &str| {
        !it.is_empty() && it.bytes().all(|it| it.is_ascii_graphic() && !b"?#".contains(&it))
    };
    let url = rest.is_some_and(is_plain).then(|| format!("{}/", text.trim_end_matches('/')));
    url.ok_or("expected an address such as https://example.org/robots/".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(line: &str) -> Flags {
        Flags::parse_from(line.split(' '))
    }

    #[test]
    fn links_begin_where_people_reach_the_hub() {
        for (line, url) in [
            ("hub --domain Hub.Example.", "https://hub.example/"),
            ("hub --domain hub.example --web 8443", "https://hub.example:8443/"),
            ("hub --web [::1]:80", "http://[::1]/"),
            (
                "hub --web 127.0.0.1:81 --web-url https://a.example/robots",
                "https://a.example/robots/",
            ),
        ] {
            assert_eq!(flags(line).url(), url);
        }
    }

    #[test]
    fn a_robot_is_published_under_its_own_name_only() {
        let flags = flags("hub --whip http://m/{robot}/whip?a=b --whip other=http://m/other");
        assert_eq!(Vec::from_iter(flags.whip_urls(Some("a/b"))), ["http://m/a%2Fb/whip?a=b"]);
        assert_eq!(flags.whip_urls(Some("other")).count(), 2);
    }
}
