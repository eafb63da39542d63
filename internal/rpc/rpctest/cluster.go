// Package rpctest runs the API's real server over a tree and tokens in memory.
package rpctest

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/rpc"
	"github.com/fluidfs/fluidfs/internal/transport"
)

// Cluster is what its nodes share: an authority, and tokens.
type Cluster struct {
	// CallsPerSecond is for the nodes that start from now on.
	CallsPerSecond int

	t           testing.TB
	certificate func() tls.Certificate

	mu      sync.Mutex
	tokens  []hc.Token
	changed chan struct{}
}

// NewCluster returns a cluster with no nodes or tokens.
func NewCluster(t testing.TB) *Cluster {
	credentials, err := transport.Found()
	if err != nil {
		t.Fatal(err)
	}
	return &Cluster{t: t, certificate: credentials.Public, changed: make(chan struct{})}
}

// Serve runs a node until stop is called or the test ends.
func (c *Cluster) Serve(listener net.Listener, tree bypath.Tree) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	config := rpc.Config{
		Tree: tree, Tokens: c, Certificate: c.certificate, CallsPerSecond: c.CallsPerSecond,
		Log: slog.New(slog.NewTextHandler(c.t.Output(), nil)),
	}
	go func() { served <- rpc.Serve(ctx, listener, config) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-served; err != nil {
			c.t.Error(err)
		}
	})
	c.t.Cleanup(stop)
	return stop
}

// Token creates a token that lasts for ttl.
func (c *Cluster) Token(prefix string, rights rpc.Rights, ttl time.Duration, addrs ...string) api.Token {
	authority, err := x509.ParseCertificate(c.certificate().Certificate[1])
	if err != nil {
		c.t.Fatal(err)
	}
	token := api.Token{Authority: sha256.Sum256(authority.RawSubjectPublicKeyInfo), Addrs: addrs}
	rand.Read(token.Secret[:])
	record := hc.Token{Hash: rpc.Hash(token.Text()), Prefix: prefix, Rights: uint8(rights), Expires: time.Now().Add(ttl)}
	c.change(func(tokens []hc.Token) []hc.Token { return append(tokens, record) })
	return token
}

// Revoke forgets a token. The nodes notice soon.
func (c *Cluster) Revoke(token api.Token) {
	c.change(func(tokens []hc.Token) []hc.Token {
		return slices.DeleteFunc(tokens, func(t hc.Token) bool { return t.Hash == rpc.Hash(token.Text()) })
	})
}

func (c *Cluster) change(edit func([]hc.Token) []hc.Token) {
	c.mu.Lock()
	defer c.mu.Unlock()
	close(c.changed)
	c.tokens, c.changed = edit(slices.Clone(c.tokens)), make(chan struct{})
}

// Known implements rpc.Tokens.
func (c *Cluster) Known() ([]hc.Token, <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.tokens, c.changed
}

// CatchUp implements rpc.Tokens.
func (c *Cluster) CatchUp(context.Context) error { return nil }
