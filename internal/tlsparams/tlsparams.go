// Package tlsparams reads the TLS parameters of a backend URL. It is apart from
// package dsn so that a program with no server links no TLS.
package tlsparams

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"

	"github.com/cached/cached/internal/dsn"
)

// Digest is equal for two configurations if their settings and the contents of their files are.
type Digest [sha256.Size]byte

// Take takes the TLS parameters from u. It returns nil if TLS is not on, and then
// refuses them, naming enable as the way to turn it on.
func Take(u *dsn.URL, on bool, enable string) (*tls.Config, Digest, error) {
	params := len(u.Params)
	ca := u.Text("tls_ca")
	cert := u.Text("tls_cert")
	key := u.Text("tls_key")
	config := &tls.Config{
		MinVersion:         tls.VersionTLS12,
		ServerName:         u.Text("tls_server_name"),
		InsecureSkipVerify: u.Bool("skip_verify"), //nolint:gosec // The operator asks for it by name.
	}
	if !on {
		if len(u.Params) != params {
			return nil, Digest{}, fmt.Errorf("the URL has TLS parameters but TLS is off: use %s", enable)
		}
		return nil, Digest{}, nil
	}
	settings := fmt.Appendf(nil, "%q %t", config.ServerName, config.InsecureSkipVerify)
	if ca != "" {
		pem, err := os.ReadFile(ca) //nolint:gosec // The operator names the file.
		if err != nil {
			return nil, Digest{}, fmt.Errorf("parameter tls_ca: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, Digest{}, fmt.Errorf("parameter tls_ca: %s holds no PEM certificate", ca)
		}
		settings = fmt.Appendf(settings, " ca %x", pem)
	}
	if (cert == "") != (key == "") {
		return nil, Digest{}, errors.New("parameters tls_cert and tls_key go together")
	}
	if cert != "" {
		pair, err := tls.LoadX509KeyPair(cert, key)
		if err != nil {
			return nil, Digest{}, fmt.Errorf("parameters tls_cert and tls_key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
		settings = fmt.Appendf(settings, " cert %x", pair.Certificate)
	}
	return config, sha256.Sum256(settings), nil
}
