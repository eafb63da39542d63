package web

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
)

func listen(t *testing.T, o Options) *console {
	t.Helper()
	s, err := Listen(o, quiet)
	must(t, err)
	c := &console{Server: s, t: t, client: http.Client{Transport: new(http.Transport)}}
	t.Cleanup(func() {
		c.client.CloseIdleConnections()
		must(t, s.Close())
	})
	return c
}

// certify writes a new certificate for some names, and its key, to a directory.
func certify(t *testing.T, dir string, names ...string) (Options, *x509.Certificate) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{DNSNames: names, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	leaf, leafErr := x509.ParseCertificate(der)
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	o := Options{Addr: "127.0.0.1:0", CertFile: filepath.Join(dir, "cert"), KeyFile: filepath.Join(dir, "key")}
	must(t, errors.Join(leafErr, keyErr,
		os.WriteFile(o.CertFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600),
		os.WriteFile(o.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600)))
	return o, leaf
}

func TestSeveralConsolesStartOnLoopback(t *testing.T) {
	for _, c := range []*console{listen(t, Options{}), listen(t, Options{})} {
		if c.want(c.get("/healthz", nil), http.StatusOK, "ok"); !strings.HasPrefix(c.Origin(), "http://127.0.0.1:") {
			t.Errorf("the default is %s", c.Origin())
		}
	}
	if s, err := Listen(Options{Addr: Off}, quiet); s != nil || err != nil {
		t.Errorf("off gave %v, %v", s, err)
	}
}

func TestBadOptionsAreRefused(t *testing.T) {
	taken := strings.TrimPrefix(listen(t, Options{Addr: "127.0.0.1:0"}).Origin(), "http://")
	if _, err := Listen(Options{Addr: taken}, quiet); err == nil || !strings.Contains(err.Error(), "a free port") {
		t.Errorf("a port that is taken gave %v", err)
	}
	absent := filepath.Join(t.TempDir(), "absent")
	for o, want := range map[Options]string{
		{Addr: "7490"}: "not HOST:PORT", {Addr: "127.0.0.1:http"}: "not HOST:PORT", {Addr: "127.0.0.1:65536"}: "not HOST:PORT",
		{Addr: ":0"}: "needs TLS", {Addr: "0.0.0.0:0"}: "needs TLS", {Addr: "[::]:0"}: "needs TLS",
		{CertFile: absent}: "go together", {CertFile: absent, KeyFile: absent}: "in PEM",
	} {
		if err := o.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", o, err, want)
		}
	}
}

func TestWithTLSTheConsoleGoesByItsCertificatesNames(t *testing.T) {
	o, leaf := certify(t, t.TempDir(), "*.other.test", "ash.test")
	c, roots := listen(t, o), x509.NewCertPool()
	roots.AddCert(leaf)
	origin, err := url.Parse(c.Origin())
	if err != nil || origin.Scheme != "https" || origin.Hostname() != "ash.test" {
		t.Fatalf("the console is at %s", c.Origin())
	}
	c.client.Transport = &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: roots},
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			return net.Dial("tcp", "127.0.0.1:"+origin.Port())
		},
	}
	c.want(c.get("/", headers{"Origin": c.Origin()}), http.StatusOK, "<title>")
	c.want(c.get("/", headers{"Host": "ash.other.test"}), http.StatusOK, "<title>")
	c.want(c.get("/", headers{"Host": "rebound.test"}), http.StatusForbidden, "host name")
	c.want(c.get("/", headers{"Origin": "http://" + origin.Host}), http.StatusForbidden, "other sites")
}

func TestARenewedCertificateIsServedAndABrokenOneIsNot(t *testing.T) {
	dir := t.TempDir()
	bubble.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		o, _ := certify(t, dir, "old.test")
		current, err := watchCertificate(o, slog.New(slog.NewTextHandler(&log, nil)))
		must(t, err)
		_, renewed := certify(t, dir, "new.test")
		for range 3 {
			if time.Sleep(rereadInterval); !current().Leaf.Equal(renewed) {
				t.Errorf("the certificate is for %v", current().Leaf.DNSNames)
			}
			must(t, os.WriteFile(o.KeyFile, nil, 0o600))
		}
		if strings.Count(log.String(), "WARN") != 1 {
			t.Errorf("the log has:\n%s", &log)
		}
	})
}

func TestFailedHandshakesAreNotLogged(t *testing.T) {
	var log bytes.Buffer
	errorLog := slog.NewLogLogger(serverLog{slog.NewTextHandler(&log, nil)}, slog.LevelError)
	errorLog.Print("http: TLS handshake error from 127.0.0.1:1: EOF")
	errorLog.Print("http: panic serving")
	if got := log.String(); strings.Contains(got, "TLS") || !strings.Contains(got, "panic") {
		t.Errorf("the log has:\n%s", got)
	}
}
