package web

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	// Off is the address of no console.
	Off = "off"
	// DefaultPort is the console's on loopback, unless another program has it.
	DefaultPort = "7490"

	// rereadInterval is how soon a renewed certificate is served.
	rereadInterval = time.Minute
)

// Options say where the console listens.
type Options struct {
	// Addr is HOST:PORT or Off. Empty is loopback, on DefaultPort or else on any that is free.
	Addr string
	// These name a certificate chain and its key, in PEM. Only loopback can do without.
	CertFile, KeyFile string
}

// Check refuses options that cannot work, as far as that shows without listening.
func (o Options) Check() (err error) {
	if o.Addr != Off {
		_, _, err = o.prepare(slog.New(slog.DiscardHandler))
	}
	return err
}

// prepare returns a server that has yet to listen, and where it is to.
func (o Options) prepare(log *slog.Logger) (*Server, *net.TCPAddr, error) {
	hostPort := cmp.Or(o.Addr, "127.0.0.1:"+DefaultPort)
	_, port, err := net.SplitHostPort(hostPort)
	if _, notPort := strconv.ParseUint(port, 10, 16); err != nil || notPort != nil {
		return nil, nil, fmt.Errorf("--web %q is not HOST:PORT: write it like 127.0.0.1:%s, or off for no console", o.Addr, DefaultPort)
	}
	addr, err := net.ResolveTCPAddr("tcp", hostPort)
	if err != nil {
		return nil, nil, fmt.Errorf("--web %q: %w", o.Addr, err)
	}
	s := &Server{exposed: !addr.IP.IsLoopback()}
	switch {
	case (o.CertFile == "") != (o.KeyFile == ""):
		err = errors.New("--web-cert and --web-key go together: give both or neither")
	case o.CertFile != "":
		s.leaf, err = watchCertificate(o, log)
	case s.exposed:
		err = fmt.Errorf("--web %q is not on loopback, so it needs TLS: give --web-cert and --web-key, or keep the console on loopback and reach it with ssh -L", o.Addr)
	}
	return s, addr, err
}

// Listen starts a server, unless the options say Off: then it returns nil.
func Listen(o Options, log *slog.Logger) (*Server, error) {
	if o.Addr == Off {
		return nil, nil
	}
	s, addr, err := o.prepare(log)
	if err != nil {
		return nil, err
	}
	listener, err := net.ListenTCP("tcp", addr)
	if err != nil && o.Addr == "" {
		addr.Port = 0 // another node on this machine has the usual one
		listener, err = net.ListenTCP("tcp", addr)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: give --web a free port on an address of this machine, or off", err)
	}
	asked, _, _ := net.SplitHostPort(o.Addr)
	s.origin = s.originAt(asked, listener.Addr().(*net.TCPAddr))
	s.serve(listener, log)
	return s, nil
}

// originAt chooses a name that browsers will accept: with TLS, one that the certificate has.
func (s *Server) originAt(asked string, bound *net.TCPAddr) string {
	port := strconv.Itoa(bound.Port)
	if s.leaf == nil {
		return "http://" + net.JoinHostPort(bound.IP.String(), port)
	}
	leaf := s.leaf().Leaf
	hosts := append([]string{asked}, leaf.DNSNames...)
	for _, ip := range leaf.IPAddresses {
		hosts = append(hosts, ip.String())
	}
	hosts = slices.DeleteFunc(hosts, func(host string) bool { return strings.Contains(host, "*") || leaf.VerifyHostname(host) != nil })
	return "https://" + net.JoinHostPort(cmp.Or(append(hosts, asked, "localhost")...), port)
}

// watchCertificate returns a function that follows the files as they are renewed.
func watchCertificate(o Options, log *slog.Logger) (func() *tls.Certificate, error) {
	first, err := tls.LoadX509KeyPair(o.CertFile, o.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("--web-cert %q and --web-key %q are not a certificate and its key in PEM: %w", o.CertFile, o.KeyFile, err)
	}
	var mu sync.Mutex
	current, readAt, failing := &first, time.Now(), false
	return func() *tls.Certificate {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(readAt) >= rereadInterval {
			next, err := tls.LoadX509KeyPair(o.CertFile, o.KeyFile)
			if err == nil {
				current = &next
			} else if !failing {
				log.Warn("cannot read the console's certificate again; keeping the last one", "cause", err)
			}
			readAt, failing = time.Now(), err != nil
		}
		return current
	}, nil
}

// serverLog keeps failed handshakes, of which any stranger can cause many, out of a quiet log.
type serverLog struct{ slog.Handler }

func (l serverLog) Handle(ctx context.Context, r slog.Record) error {
	if strings.HasPrefix(r.Message, "http: TLS handshake error") {
		r.Level = slog.LevelDebug
	}
	if !l.Enabled(ctx, r.Level) {
		return nil
	}
	return l.Handler.Handle(ctx, r)
}
