package node

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/node/internal/collectpb"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/replication"
)

// collector is this node's part in collections.
type collector struct {
	collectpb.UnimplementedCollectorServer
	n *ClusterNode
}

// collectorOn returns a node's, whether or not that is this one.
func (n *ClusterNode) collectorOn(id ident.Node) collectpb.CollectorServer {
	if id == n.id {
		return collector{n: n}
	}
	return remoteCollector{client: collectpb.NewCollectorClient(n.mesh.Conn(id, transport.Bulk))}
}

func (v collector) Collect(ctx context.Context, request *collectpb.CollectRequest) (*collectpb.Report, error) {
	if v.n.credentials.Edge() {
		return nil, status.Error(codes.FailedPrecondition, "an edge cannot drive a collection")
	}
	return v.n.drive(ctx, request)
}

func (v collector) Survey(context.Context, *collectpb.Nothing) (*collectpb.SurveyReply, error) {
	n := v.n
	longest, repeating := n.blobs.Securing()
	return &collectpb.SurveyReply{Collection: n.tidiness().collection, SecuringNanos: int64(longest), Repeating: repeating}, nil
}

func (v collector) Begin(ctx context.Context, request *collectpb.BeginRequest) (*collectpb.Nothing, error) {
	n := v.n
	if err := n.blobs.Learn(request.GetCollection()); err != nil {
		return nil, err
	}
	core := n.nodes().Core
	return new(collectpb.Nothing), n.blobs.NewBlobs(ctx, n.volume.Uncommitted, func(blobs []chunk.Hash) error {
		spare := &collectpb.SpareRequest{Collection: request.GetCollection()}
		for i := range blobs {
			spare.Hashes = append(spare.Hashes, blobs[i][:])
		}
		n.onEveryNode(func(id ident.Node, node collectpb.CollectorServer) {
			if id != n.id && slices.Contains(core, id) {
				_, _ = node.Spare(ctx, spare) // if it has not heard, the blobs are sent to it again
			}
		})
		return ctx.Err()
	})
}

func (v collector) Spare(_ context.Context, request *collectpb.SpareRequest) (*collectpb.Nothing, error) {
	blobs := make([]chunk.Hash, len(request.GetHashes()))
	for i, raw := range request.GetHashes() {
		if len(raw) != len(blobs[i]) {
			return nil, status.Errorf(codes.InvalidArgument, "a hash of %d bytes", len(raw))
		}
		blobs[i] = chunk.Hash(raw)
	}
	return new(collectpb.Nothing), v.n.blobs.Spare(request.GetCollection(), blobs)
}

func (v collector) Sweep(ctx context.Context, request *collectpb.SweepRequest) (*collectpb.Swept, error) {
	n := v.n
	began := n.tidiness()
	swept, err := n.sweep(ctx, request)
	n.collecting.swept(began, n.store.Usage().Blobs, swept, err)
	reply := &collectpb.Swept{Blobs: swept.Blobs, FreedBytes: swept.FreedBytes, Surplus: swept.Surplus}
	if err != nil {
		reply.Failure = err.Error()
	}
	if swept.Blobs > 0 {
		n.config.Log.Debug("collected garbage", "blobs", swept.Blobs, "freed_bytes", swept.FreedBytes)
	}
	return reply, nil
}

func (n *ClusterNode) sweep(ctx context.Context, request *collectpb.SweepRequest) (replication.Swept, error) {
	epoch, err := n.latestEpoch(ctx)
	if err == nil { // orphans that come back during the scan would show neither there nor after it
		err = n.checkLogs(epoch, epoch)
	}
	if err != nil {
		return replication.Swept{}, err
	}
	order := replication.Sweep{
		Number: request.GetCollection(), Thorough: request.GetThorough() || n.pressed(), Uncommitted: n.volume.Uncommitted,
		Confirm: func(ctx context.Context) error {
			now, err := n.latestEpoch(ctx)
			if err != nil {
				return err
			}
			return n.checkLogs(epoch, now)
		},
	}
	// Those that the driver did not list have only content with this collection's receipts.
	// A list that is wrong in any other way would lose data, so it is not taken on trust.
	for _, c := range epoch.Containers {
		listed := slices.Contains(request.GetContainers(), uint64(c.ID))
		if !listed && len(request.GetContainers()) > 0 && uint64(c.ID) > slices.Max(request.GetContainers()) {
			continue
		}
		if err := n.awaitCollection(ctx, c, order.Number); err != nil {
			return replication.Swept{}, fmt.Errorf("cannot read %s: %w", n.label(c), err)
		}
		order.Containers = append(order.Containers, c.ID)
	}
	return n.blobs.Sweep(ctx, order)
}

// awaitCollection returns once the replica has a number, and is of the log's present line.
func (n *ClusterNode) awaitCollection(ctx context.Context, c hc.Container, number uint64) error {
	ready := func() bool {
		info := n.infoOf(c.ID)
		return !n.follows(c.ID) || info.Collection >= number && info.Generation >= c.Failover.Generation
	}
	if group := n.host.Group(c.ID); !ready() && group != nil {
		if err := n.awaitLog(ctx, group); err != nil {
			return err
		}
	}
	if !ready() {
		return errors.New("its log has not reached this node")
	}
	return nil
}

// checkLogs fails if some log may have gone back between two epochs, or has commits that are
// yet to come back to it. Either may need blobs that the replicas did not show.
func (n *ClusterNode) checkLogs(before, now hc.Epoch) error {
	if err := n.checkStable(now); err != nil {
		return err
	}
	for _, c := range now.Containers {
		if was, _ := before.Container(c.ID); c.Failover.Generation != was.Failover.Generation {
			return fmt.Errorf("%s failed over while it was being read", n.label(c))
		}
		if group := n.host.Group(c.ID); group != nil {
			if orphans, _, err := group.Orphans(1); err != nil {
				return err
			} else if len(orphans) > 0 {
				return fmt.Errorf("changes from before a failover have yet to come back to %s", n.label(c))
			}
		}
	}
	return nil
}

// awaitLog returns once this node has applied all that a log had committed.
func (n *ClusterNode) awaitLog(ctx context.Context, group *hc.Group) error {
	ctx, cancel := context.WithTimeoutCause(ctx, n.config.Timeout, volume.ErrTimeout)
	defer cancel()
	if err := group.Barrier(ctx); err != nil && ctx.Err() == nil {
		return err
	}
	return context.Cause(ctx)
}

// remoteCollector makes a client pass for a server.
type remoteCollector struct {
	collectpb.UnimplementedCollectorServer
	client collectpb.CollectorClient
}

func (r remoteCollector) Collect(ctx context.Context, request *collectpb.CollectRequest) (*collectpb.Report, error) {
	return r.client.Collect(ctx, request)
}

func (r remoteCollector) Survey(ctx context.Context, request *collectpb.Nothing) (*collectpb.SurveyReply, error) {
	return r.client.Survey(ctx, request)
}

func (r remoteCollector) Begin(ctx context.Context, request *collectpb.BeginRequest) (*collectpb.Nothing, error) {
	return r.client.Begin(ctx, request)
}

func (r remoteCollector) Spare(ctx context.Context, request *collectpb.SpareRequest) (*collectpb.Nothing, error) {
	return r.client.Spare(ctx, request)
}

func (r remoteCollector) Sweep(ctx context.Context, request *collectpb.SweepRequest) (*collectpb.Swept, error) {
	return r.client.Sweep(ctx, request)
}
