package node

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/rpc"
)

const exampleAPIPort = "7411"

// ServeAPI answers clients until stop is called, which must be before Close. It
// closes the listener.
func (n *ClusterNode) ServeAPI(listener net.Listener) (stop func() error) {
	return n.run("the API", func(ctx context.Context) error {
		return rpc.Serve(ctx, listener, rpc.Config{
			Tree: n.paths(), Tokens: rootTokens{n.host}, Certificate: n.credentials.Public,
			CallsPerSecond: n.config.APICallsPerSecond, Log: n.config.Log,
		})
	})
}

// rootTokens is the root quorum as the API's record of tokens.
type rootTokens struct{ host *hc.Host }

func (r rootTokens) Known() ([]hc.Token, <-chan struct{}) { return r.host.Tokens() }

func (r rootTokens) CatchUp(ctx context.Context) error { return r.host.Root().Barrier(ctx) }

// listenAPI returns a listener, and the address to tell clients. nodeAddr is the
// one that other nodes are told.
func listenAPI(flag, nodeAddr string) (net.Listener, string, error) {
	host, port, err := net.SplitHostPort(flag)
	if _, notPort := strconv.ParseUint(port, 10, 16); err != nil || notPort != nil {
		return nil, "", fmt.Errorf("--api %q is not HOST:PORT: write it like 192.0.2.7:%s, or :%[2]s for every interface", flag, exampleAPIPort)
	}
	listener, err := net.Listen("tcp", flag)
	if err != nil {
		return nil, "", fmt.Errorf("%w: give --api a free port, other than that of --listen, on an address of this machine", err)
	}
	bound := listener.Addr().(*net.TCPAddr)
	if bound.IP.IsUnspecified() {
		host = likelyHost(nodeAddr, localAddrs())
	}
	return listener, net.JoinHostPort(host, strconv.Itoa(bound.Port)), nil
}

// likelyHost guesses how clients reach a node that listens on every interface.
func likelyHost(nodeAddr string, local []netip.Addr) string {
	if isLoopback(nodeAddr) && len(local) > 0 {
		return local[max(0, slices.IndexFunc(local, netip.Addr.Is4))].String()
	}
	host, _, _ := net.SplitHostPort(nodeAddr)
	return host
}
