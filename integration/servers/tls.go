package servers

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// MemcachedTLS starts a memcached that speaks TLS, and returns the file of its certificate.
func MemcachedTLS(t testing.TB) (s *Server, cert string) {
	t.Helper()
	s = newServer(t)
	cert, key := s.certify()
	return s.memcached("-Z", "-o", "ssl_chain_cert="+cert+",ssl_key="+key), cert
}

// RedisTLS starts a Redis that speaks TLS, and wants its own certificate from clients too.
func RedisTLS(t testing.TB, args ...string) (s *Server, cert, key string) {
	t.Helper()
	s = newServer(t)
	cert, key = s.certify()
	args = append(args, "--port", "0", "--tls-port", s.Port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
	return s.redis("", args...), cert, key
}

// certify writes a self-signed certificate for the server's address.
func (s *Server) certify() (certFile, keyFile string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(s.t, err)
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		IPAddresses: []net.IP{net.ParseIP(s.Host)}, IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "test server"
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(s.t, err)
	keyBytes, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(s.t, err)
	return s.write("cert.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})),
		s.write("key.pem", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyBytes}))
}
