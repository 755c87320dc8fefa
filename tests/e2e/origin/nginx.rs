//! nginx as the origin. A variant is a folder, and some folders behave in their own way.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

pub struct Nginx {
    process: Option<Process>,
    program: PathBuf,
    directory: TempDir,
    port: Port,
    /// Stands for another host.
    other_port: Port,
    /// nginx passes requests for the variant `held` on to this, so that a test decides when they end.
    backend: TcpListener,
}

/// A request that nginx is waiting on.
pub struct Held(TcpStream);

impl Held {
    pub fn answer(mut self, body: &str) {
        write!(self.0, "HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    }
}

impl Nginx {
    pub fn start() -> Option<Self> {
        Some(Self::prepare()?.serve("", ""))
    }

    /// With a certificate for localhost, signed by the authority in `ca.pem`.
    pub fn start_with_tls() -> Option<Self> {
        let (nginx, openssl) = (Self::prepare()?, tool("openssl")?);
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        for arguments in [
            "-subj /CN=authority -keyout ca.key -out ca.pem",
            "-subj /CN=stranger -keyout stranger.key -out stranger.pem",
            "-subj /CN=localhost -keyout own.key -out own.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE",
        ] {
            let words = request.split(' ').chain(arguments.split(' '));
            run(Command::new(&openssl).current_dir(nginx.path("")).args(words)).success();
        }
        Some(nginx.serve("ssl", "ssl_certificate own.pem; ssl_certificate_key own.key;"))
    }

    fn prepare() -> Option<Self> {
        Some(Self {
            process: None,
            program: tool("nginx")?,
            directory: scratch(),
            port: Port::reserve(),
            other_port: Port::reserve(),
            backend: TcpListener::bind("127.0.0.1:0").unwrap(),
        })
    }

    fn serve(mut self, listen: &str, tls: &str) -> Self {
        let (own, other, backend) =
            (self.port.address(), self.other_port.address(), self.backend.local_addr().unwrap());
        let temporary =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|use_| format!("{use_}_temp_path tmp;"));
        let configuration = format!(
            r#"daemon off; master_process off; pid nginx.pid; error_log stderr;
            events {{}}
            http {{
                {}
                log_format plain '$connection $request_uri';
                access_log access.log plain;
                root www;
                server {{ listen {other}; return 200 elsewhere; }}
                server {{
                    listen {own} {listen}; {tls}
                    location /photos/held/ {{ proxy_pass http://{backend}; }}
                    location /photos/hour/ {{ add_header Cache-Control "public, max-age=3600"; }}
                    location /photos/private/ {{ add_header Cache-Control private; }}
                    location /photos/chunked/ {{ ssi on; ssi_types *; }}
                    location /photos/broken/ {{ return 500; }}
                    location /photos/locked/ {{ if ($http_authorization != "Bearer sesame") {{ return 403; }} }}
                    location /photos/moved/ {{ rewrite /moved/(.*) /photos/small/$1 redirect; }}
                    location /photos/loop/ {{ return 302 $uri; }}
                    location /photos/away/ {{ return 302 http://{other}/; }}
                }}
            }}"#,
            temporary.concat()
        );
        fs::write(self.path("nginx.conf"), configuration).unwrap();
        self.restart();
        self
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    pub fn restart(&mut self) {
        let mut command = Command::new(&self.program);
        let mut process = Process::spawn(command.arg("-p").arg(self.path("")).args(["-c", "nginx.conf"]));
        process.wait_for_listener(self.port.address());
        self.process = Some(process);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn url(&self, scheme_and_host: &str) -> String {
        format!("{scheme_and_host}:{}/photos/{{variant}}/{{id}}", self.port.number())
    }

    /// A server in front of this origin, patient enough for a busy test machine.
    pub fn cache(&self) -> Setup {
        Server::setup()
            .set("origin.key", "photo:{id}:{variant}")
            .set("origin.url", &self.url("http://127.0.0.1"))
            .set("origin.timeout", "60s")
    }

    pub fn reading_through(&self) -> Setup {
        self.cache().set("origin.read_through", "true")
    }

    pub fn prefetching(&self) -> Setup {
        self.cache().set("prefetch.variants", "1").set("prefetch.interval", "20ms")
    }

    /// Stores a photo and returns its bytes.
    pub fn put(&self, id: impl std::fmt::Display, variant: &str, bytes: usize) -> Vec<u8> {
        let photo = binary::value_of(&format!("{id}:{variant}"), bytes);
        let folder = self.path("www/photos").join(variant);
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join(id.to_string()), &photo).unwrap();
        photo
    }

    /// Waits for the next request for the variant `held`.
    pub fn held(&self) -> Held {
        self.backend.set_nonblocking(true).unwrap();
        let (stream, _) = wait_for("a held request", || self.backend.accept().ok());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
        Held(stream)
    }

    /// The connection and target of each request that has been answered.
    pub fn log(&self) -> Vec<(String, String)> {
        // nginx logs a request after answering it, but before its one thread turns to this one.
        http(self.other_port.address(), "GET", "/ready", &[], b"");
        let log = fs::read_to_string(self.path("access.log")).unwrap();
        let entries =
            log.lines().filter_map(|line| line.split_once(' ')).filter(|(_, target)| *target != "/ready");
        entries.map(|(connection, target)| (connection.into(), target.into())).collect()
    }

    pub fn requests(&self) -> Vec<String> {
        self.log().into_iter().map(|(_, target)| target).collect()
    }
}
