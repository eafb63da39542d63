package node

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/internal/node/internal/collectpb"
	"github.com/fluidfs/fluidfs/internal/transport"
)

var errEdgeDrives = status.Error(codes.PermissionDenied, "an edge may ask for a collection, but only a core node drives one")

// guardedCollector is what other nodes call. A sweep takes the driver's word for which
// containers are new, so a wrong word would remove their content.
type guardedCollector struct{ collector }

func (g guardedCollector) Begin(ctx context.Context, request *collectpb.BeginRequest) (*collectpb.Nothing, error) {
	if transport.Caller(ctx).Edge {
		return nil, errEdgeDrives
	}
	return g.collector.Begin(ctx, request)
}

func (g guardedCollector) Sweep(ctx context.Context, request *collectpb.SweepRequest) (*collectpb.Swept, error) {
	if transport.Caller(ctx).Edge {
		return nil, errEdgeDrives
	}
	return g.collector.Sweep(ctx, request)
}
