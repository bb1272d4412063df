"""Certificates as the field has them: with no subject alternative name."""

import datetime
import ssl

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


class Pki:
    """Writes NAME.pem and NAME.key. It starts with `ca`, and `host` and `master` signed by it."""

    def __init__(self, folder):
        self.folder, self.keys = folder, {}
        self.issue("ca", "ca", authority=True)
        self.issue("host")
        self.issue("master")

    def issue(self, name, issuer="ca", authority=False, days=2):
        def named(text):
            return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

        key = self.keys[name] = ec.generate_private_key(ec.SECP256R1())
        now = datetime.datetime.now(datetime.UTC)
        builder = x509.CertificateBuilder(
            named(issuer),
            named(name),
            key.public_key(),
            x509.random_serial_number(),
            now - datetime.timedelta(9),
            now + datetime.timedelta(days),
        ).add_extension(x509.BasicConstraints(authority, None), True)
        pem = serialization.Encoding.PEM
        (self.folder / f"{name}.pem").write_bytes(builder.sign(self.keys[issuer], hashes.SHA256()).public_bytes(pem))
        (self.folder / f"{name}.key").write_bytes(
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )

    def pem(self, name):
        return str(self.folder / f"{name}.pem")

    def key(self, name):
        return str(self.folder / f"{name}.key")

    def settings(self, name="host", **trust):
        return {"certificate": self.pem(name), "key": self.key(name), **(trust or {"ca": self.pem("ca")})}

    def context(self, name, server=False):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.load_verify_locations(self.pem("ca"))
        if name:
            context.load_cert_chain(self.pem(name), self.key(name))
        return context
