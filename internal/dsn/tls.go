package dsn

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
)

// TLS takes the TLS parameters. It returns nil if TLS is not on, and then
// refuses them, naming enable as the way to turn it on.
func (u *URL) TLS(on bool, enable string) (*tls.Config, error) {
	params := len(u.Params)
	ca, cert, key := u.Text("tls_ca"), u.Text("tls_cert"), u.Text("tls_key")
	config := &tls.Config{
		MinVersion:         tls.VersionTLS12,
		ServerName:         u.Text("tls_server_name"),
		InsecureSkipVerify: u.Bool("skip_verify"), //nolint:gosec // The operator asks for it by name.
	}
	if !on {
		if len(u.Params) != params {
			return nil, fmt.Errorf("the URL has TLS parameters but TLS is off: use %s", enable)
		}
		return nil, nil
	}
	if ca != "" {
		pem, err := os.ReadFile(ca) //nolint:gosec // The operator names the file.
		if err != nil {
			return nil, fmt.Errorf("parameter tls_ca: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("parameter tls_ca: %s holds no PEM certificate", ca)
		}
	}
	if (cert == "") != (key == "") {
		return nil, errors.New("parameters tls_cert and tls_key go together")
	}
	if cert != "" {
		pair, err := tls.LoadX509KeyPair(cert, key)
		if err != nil {
			return nil, fmt.Errorf("parameters tls_cert and tls_key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
