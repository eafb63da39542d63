package node

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/node/internal/graphpb"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/web"
)

const (
	graphTimeout     = 2 * time.Second
	maxGraphsAtOnce  = 32
	maxLinksFromNode = 16
)

// Graph asks every node in reach what it has measured and learnt of the others.
func (n *ClusterNode) Graph(ctx context.Context) (g web.Graph) {
	ctx, cancel := context.WithTimeout(ctx, graphTimeout)
	defer cancel()
	epoch := n.host.Epoch()
	replies := make([]*graphpb.LinksReply, len(epoch.Nodes))
	var asking errgroup.Group
	asking.SetLimit(maxGraphsAtOnce)
	for i, node := range epoch.Nodes {
		if node.ID == n.id {
			replies[i] = n.links()
		} else if n.isUp(node.ID) {
			asking.Go(func() (err error) {
				replies[i], err = graphpb.NewGraphClient(n.mesh.Conn(node.ID, transport.Control)).Links(ctx, new(graphpb.LinksRequest))
				return err
			})
		}
	}
	_ = asking.Wait() // whoever failed has no reply
	for i, node := range epoch.Nodes {
		if replies[i] == nil && n.isUp(node.ID) {
			g.Silent = append(g.Silent, node.Name)
		}
		links := replies[i].GetLinks()
		for _, l := range links[:min(len(links), maxLinksFromNode)] {
			if to := nameOf(epoch, ident.Node(l.GetPeer())); to != "" {
				g.Links = append(g.Links, web.Link{
					From: node.Name, To: to, RTTMillis: float64(l.GetRoundTripMicros()) / 1000,
					Rounds: l.GetRounds(), Failures: l.GetFailures(), Reward: l.GetMeanReward(),
				})
			}
		}
	}
	return g
}

// links returns this node's, to the peers that it has chosen most often.
func (n *ClusterNode) links() *graphpb.LinksReply {
	byPeer := map[ident.Node]*graphpb.Link{}
	for _, p := range n.gossip.Status().Peers {
		byPeer[p.ID] = &graphpb.Link{Peer: uint64(p.ID), Rounds: p.Rounds, Failures: p.Failures, MeanReward: p.MeanReward}
	}
	for _, node := range n.enacted.Load().Nodes {
		if link := n.mesh.Link(node.ID); link.Up && node.ID != n.id {
			byPeer[node.ID] = cmp.Or(byPeer[node.ID], &graphpb.Link{Peer: uint64(node.ID)})
			byPeer[node.ID].RoundTripMicros = link.RTT.Microseconds()
		}
	}
	links := slices.SortedFunc(maps.Values(byPeer), func(a, b *graphpb.Link) int {
		return cmp.Or(cmp.Compare(b.GetRounds(), a.GetRounds()), cmp.Compare(a.GetPeer(), b.GetPeer()))
	})
	return &graphpb.LinksReply{Links: links[:min(len(links), maxLinksFromNode)]}
}

type graphServer struct {
	graphpb.UnimplementedGraphServer
	n *ClusterNode
}

func (s graphServer) Links(context.Context, *graphpb.LinksRequest) (*graphpb.LinksReply, error) {
	return s.n.links(), nil
}
