package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/rpc"
	"github.com/fluidfs/fluidfs/replication"
	"github.com/fluidfs/fluidfs/web"
)

// Web says where a daemon's console listens.
type Web = web.Options

var (
	errStopping = errors.New("the node is stopping")
	errNoQuorum = errors.New("no quorum is in reach")
)

// Ready says why calls on files would fail now, if they would. Anybody may ask, so it
// names nothing. A container that is out of reach below the top leaves the rest usable.
func (n *ClusterNode) Ready() error {
	switch {
	case n.health.Err() != nil:
		return errStopping
	case n.config.eventual():
		return nil
	}
	if top := n.group(ident.Top); top.Leader == 0 || !n.quorate(top.Voters) {
		return errNoQuorum
	}
	return nil
}

// Presences says what this node has of each path, without asking any other.
func (n *Node) Presences(ctx context.Context, paths []string) ([]replication.Presence, error) {
	return n.blobs.Presences(ctx, paths)
}

// HonoursToken reports whether some text is a token of the API that is still good.
func (n *ClusterNode) HonoursToken(text string) bool {
	tokens, _ := n.host.Tokens()
	hash := rpc.Hash(text)
	return slices.ContainsFunc(tokens, func(t hc.Token) bool { return t.Hash == hash && time.Now().Before(t.Expires) })
}
