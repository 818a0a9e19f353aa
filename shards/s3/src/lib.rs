//! The few calls of S3 that backups need. It talks only to the endpoint that it is given.

use std::collections::HashSet;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use md5::{Digest, Md5};
use rusty_s3::actions::{CreateMultipartUpload, ListObjectsV2};
use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};
use shardkeep_disk::File;
use ureq::http::{Request, Response};
use ureq::tls::TlsConfig;
use ureq::{Agent, Body};

const SIGNATURE_LIFE: Duration = Duration::from_secs(3600);
const TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));
const PART_BYTES: u64 = 8 << 20;
const MOST_PARTS: u64 = 10_000;
const MOST_CODE_BYTES: usize = 64;
const RETRIES: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(200);

pub struct Store {
    agent: Agent,
    bucket: Bucket,
    /// Empty, or it ends with a slash.
    prefix: String,
    credentials: Credentials,
}

fn text(response: &mut Response<Body>) -> io::Result<String> {
    let mut text = String::new();
    response.body_mut().as_reader().take(16 << 20).read_to_string(&mut text).map(|_| text)
}

/// Only the code, since the rest of an error may quote the key.
fn error_code(xml: &str) -> Option<&str> {
    let code = xml.split_once("<Code>")?.1.split_once("</Code>")?.0;
    Some(&code[..code.floor_char_boundary(MOST_CODE_BYTES)])
}

impl Store {
    /// `url` is `https://host/bucket`, perhaps with a prefix after it.
    pub fn new(url: &str, region: &str, credentials: Credentials) -> anyhow::Result<Self> {
        let bucket = || {
            let (scheme, rest) =
                url.split_once("://").filter(|_| !url.contains(['@', '?', '#']))?;
            let (host, path) = rest.split_once('/')?;
            let (name, prefix) = path.split_once('/').unwrap_or((path, ""));
            let endpoint =
                format!("{scheme}://{host}").parse().ok().filter(|_| !name.is_empty())?;
            let bucket = Bucket::new(endpoint, UrlStyle::Path, name.to_owned(), region.to_owned());
            let folders = prefix.split('/').filter(|folder| !folder.is_empty());
            Some((bucket.ok()?, folders.flat_map(|folder| [folder, "/"]).collect()))
        };
        let (bucket, prefix) =
            bucket().context("a remote is written https://HOST/BUCKET/PREFIX, without keys")?;
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds quickly")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = Agent::config_builder()
            .tls_config(TlsConfig::builder().unversioned_rustls_crypto_provider(provider).build())
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .timeout_resolve(TIMEOUT)
            .timeout_connect(TIMEOUT)
            .timeout_per_read(TIMEOUT)
            .timeout_per_write(TIMEOUT);
        Ok(Self { agent: config.build().into(), bucket, prefix, credentials })
    }

    /// Repeats a call, with growing pauses, unless the store has refused it for good.
    fn call<'a, A: S3Action<'a>, T>(
        &self,
        mut action: A,
        body: &[u8],
        mut read: impl FnMut(&mut Response<Body>) -> io::Result<T>,
    ) -> anyhow::Result<T> {
        let digest = (!body.is_empty()).then(|| STANDARD.encode(Md5::digest(body)));
        if let Some(digest) = &digest {
            action.headers_mut().insert("content-md5", digest.clone());
        }
        let mut retries = 0;
        loop {
            let url = action.sign(SIGNATURE_LIFE);
            let mut request = Request::builder().method(A::METHOD.to_str()).uri(url.as_str());
            if let Some(digest) = &digest {
                request = request.header("content-md5", digest);
            }
            let response = match A::METHOD.to_str() {
                "PUT" | "POST" => self.agent.run(request.body(body)?),
                _ => self.agent.run(request.body(())?),
            };
            let cause = match response {
                Ok(mut response) if response.status().is_success() => match read(&mut response) {
                    Ok(result) => return Ok(result),
                    Err(error) => error.to_string(),
                },
                Ok(mut response) => {
                    let (status, xml) =
                        (response.status(), text(&mut response).unwrap_or_default());
                    let code = error_code(&xml).unwrap_or_default();
                    let may_pass = status.is_server_error()
                        || matches!(status.as_u16(), 408 | 429)
                        || matches!(code, "RequestTimeout" | "BadDigest");
                    ensure!(may_pass, "the store answered {status} {code}");
                    format!("it answered {status} {code}")
                }
                // The query holds the signature.
                Err(error) => error.to_string().replace(url.query().unwrap_or("?"), ""),
            };
            if retries == RETRIES {
                bail!("the store cannot be used: {cause}");
            }
            std::thread::sleep(FIRST_PAUSE * (1 << retries));
            retries += 1;
        }
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    pub fn list(&self) -> anyhow::Result<Vec<String>> {
        let (mut names, mut token) = (Vec::new(), None::<String>);
        let mut seen = HashSet::new();
        loop {
            let mut action = self.bucket.list_objects_v2(Some(&self.credentials));
            action.with_prefix(self.prefix.as_str());
            action.with_delimiter("/");
            if let Some(token) = token.clone() {
                action.with_continuation_token(token);
            }
            let page = ListObjectsV2::parse_response(&self.call(action, &[], text)?)?;
            let listed = page.contents.iter().filter_map(|it| it.key.strip_prefix(&self.prefix));
            names.extend(listed.map(str::to_owned));
            match page.next_continuation_token {
                None => return Ok(names),
                next if !seen.insert(next.clone()) => {
                    bail!("the store repeats a page of its listing")
                }
                next => token = next,
            }
        }
    }

    pub fn get(&self, name: &str, to: &Path) -> anyhow::Result<()> {
        let key = self.key(name);
        self.call(self.bucket.get_object(Some(&self.credentials), &key), &[], |response| {
            io::copy(&mut response.body_mut().as_reader(), &mut std::fs::File::create(to)?)
                .map(drop)
        })
    }

    pub fn delete(&self, name: &str) -> anyhow::Result<()> {
        let key = self.key(name);
        self.call(self.bucket.delete_object(Some(&self.credentials), &key), &[], text).map(drop)
    }

    /// The object appears whole or not at all.
    pub fn put(&self, name: &str, file: &dyn File) -> anyhow::Result<()> {
        let (key, credentials, size) = (self.key(name), Some(&self.credentials), file.size()?);
        if size <= PART_BYTES {
            let mut bytes = vec![0; size as usize];
            file.read_at(&mut bytes, 0)?;
            return self.call(self.bucket.put_object(credentials, &key), &bytes, text).map(drop);
        }
        let answer =
            self.call(self.bucket.create_multipart_upload(credentials, &key), &[], text)?;
        let upload = CreateMultipartUpload::parse_response(&answer)?;
        self.put_parts(&key, upload.upload_id(), file).inspect_err(|_| {
            let abort = self.bucket.abort_multipart_upload(credentials, &key, upload.upload_id());
            _ = self.call(abort, &[], text);
        })
    }

    fn put_parts(&self, key: &str, id: &str, file: &dyn File) -> anyhow::Result<()> {
        let (credentials, size, mut tags) = (Some(&self.credentials), file.size()?, Vec::new());
        let part_bytes = PART_BYTES.max(size.div_ceil(MOST_PARTS));
        for (number, offset) in (1..).zip((0..size).step_by(part_bytes as usize)) {
            let mut bytes = vec![0; part_bytes.min(size - offset) as usize];
            file.read_at(&mut bytes, offset)?;
            let action = self.bucket.upload_part(credentials, key, number, id);
            let tag = self.call(action, &bytes, |it| Ok(it.headers().get("etag").cloned()))?;
            tags.push(
                tag.ok_or_else(|| anyhow!("the store gave a part no ETag"))?.to_str()?.to_owned(),
            );
        }
        let complete = || {
            self.bucket.complete_multipart_upload(
                credentials,
                key,
                id,
                tags.iter().map(String::as_str),
            )
        };
        // This call can fail after its status has said that all is well.
        self.call(complete(), complete().body().as_bytes(), |response| {
            error_code(&text(response)?)
                .map_or(Ok(()), |code| Err(io::Error::other(code.to_owned())))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;

    use super::*;

    /// Lists a store that gives these answers, one for each request.
    fn listing_error(status: u16, bodies: Vec<String>) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/bucket", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            for (body, stream) in bodies.iter().zip(listener.incoming().flatten()) {
                BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
                write!(&stream, "HTTP/1.1 {status} \r\nConnection: close\r\n\r\n{body}").unwrap();
            }
        });
        let store = Store::new(&url, "region", Credentials::new("key", "secret")).unwrap();
        store.list().unwrap_err().to_string()
    }

    #[test]
    fn a_listing_that_goes_in_a_circle_ends() {
        let page = |token| {
            format!(
                "<ListBucketResult xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\">\
                 <NextContinuationToken>{token}</NextContinuationToken></ListBucketResult>"
            )
        };
        let error = listing_error(200, ["a", "b", "a"].map(page).into());
        assert!(error.contains("repeats a page"), "{error}");
    }

    #[test]
    fn a_refusal_is_quoted_briefly() {
        let error = listing_error(403, vec![format!("<Code>{}</Code>", "€".repeat(10_000))]);
        assert!(error.contains("403") && error.len() < 200, "{error}");
    }
}
