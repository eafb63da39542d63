// Package rpc serves the public API: it decides who may ask what, and translates
// the rest into calls on a bypath.Tree. It has no file system logic.
package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/bypath"
)

// stopPatience is how long calls have to finish when the server stops.
const stopPatience = time.Second

// Config is what a server is made of.
type Config struct {
	Tree   bypath.Tree
	Tokens Tokens
	// Certificate returns the node's latest, followed by its authority's.
	Certificate func() tls.Certificate
	// CallsPerSecond limits each token. Zero is no limit.
	CallsPerSecond int
	Log            *slog.Logger
}

type server struct {
	Config
	keyring keyring
	uploads uploads
	load    load
	running *crew // calls, which may outlive their handlers
}

// Serve answers on a listener until ctx ends. Then it closes the listener, and
// returns when no call is using the tree.
func Serve(ctx context.Context, listener net.Listener, config Config) error {
	s := &server{Config: config, running: newCrew()}
	changed := s.keyring.init(s)
	defer s.keyring.close()

	certificate := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return new(config.Certificate()), nil }
	g := grpc.NewServer(
		grpc.Creds(credentials.NewTLS(&tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: certificate})),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.MaxRecvMsgSize(api.MaxMessageBytes),
		grpc.MaxHeaderListSize(maxHeaderBytes),
		grpc.MaxConcurrentStreams(maxStreamsPerConnection),
		grpc.StaticStreamWindowSize(streamWindowBytes),
		grpc.StaticConnWindowSize(connectionWindowBytes),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: keepaliveInterval, MaxConnectionIdle: maxIdle}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: minPingInterval, PermitWithoutStream: true}),
		grpc.NumStreamWorkers(warmGoroutines),
		grpc.WaitForHandlers(true),
	)
	g.RegisterService(asStreams(&api.Files_ServiceDesc, s.forHolders), nil)
	anybody, healthy := forAnybody{g, s}, health.NewServer()
	healthy.SetServingStatus(api.Files_ServiceDesc.ServiceName, grpc_health_v1.HealthCheckResponse_SERVING)
	grpc_health_v1.RegisterHealthServer(anybody, healthy)
	reflection.Register(anybody)

	served := make(chan error, 1)
	go func() { served <- g.Serve(&limitedListener{Listener: listener}) }()
	defer s.running.dismiss()
	for {
		select {
		case <-changed:
			changed = s.keyring.update()
		case err := <-served:
			g.Stop()
			return err
		case <-ctx.Done():
			healthy.Shutdown()
			defer time.AfterFunc(stopPatience, g.Stop).Stop()
			g.GracefulStop()
			if err := <-served; !errors.Is(err, grpc.ErrServerStopped) {
				return err
			}
			return nil
		}
	}
}
