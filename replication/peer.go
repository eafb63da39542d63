package replication

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

const (
	minPatience = 250 * time.Millisecond
	// shunFor is how long a node that kept a fetch waiting is asked last.
	shunFor = 5 * time.Second
	// recallFindFor is how long a find is asked as if it were a holder.
	recallFindFor = 10 * time.Second
)

// peer is another node, as a source and a destination of blobs.
type peer struct {
	id      ident.Node
	mesh    *transport.Mesh
	client  blobpb.BlobsClient
	burst   blobpb.BlobsClient // for the fragments of a short write or read
	auditor blobpb.AuditClient
	sender  *sender
	// burstBytes is about how much has been asked for on burst, and has yet to come.
	burstBytes atomic.Int64
	// What goes to the peer keeps to its limit, as it last told it, and to ours.
	download, ourUpload limit

	// The longest of the recent waits for a delivery. On a thin link these are
	// long though nothing is wrong, and asking a second node would thin it more.
	paceNanos atomic.Int64
	stalled   moment
	// A site that trickles never stalls. These are when another was last asked beside it
	// for no better reason than that it took long, and when one asked later was done first.
	raced, outrun moment
}

func (s *Service) peer(id ident.Node) *peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.peers[id]
	if p == nil {
		mesh := s.config.Mesh
		p = &peer{id: id, mesh: mesh, client: blobpb.NewBlobsClient(mesh.Conn(id, transport.Bulk)), download: newLimit(0), ourUpload: s.upload}
		p.burst = blobpb.NewBlobsClient(mesh.Conn(id, transport.Burst))
		p.auditor, p.sender = blobpb.NewAuditClient(mesh.Conn(id, transport.Bulk)), newSender(s, p)
		s.peers[id] = p
	}
	return p
}

// remote returns the peers for those of the nodes that are not this one.
func (s *Service) remote(nodes []ident.Node) (peers []*peer) {
	for _, id := range nodes {
		if id != s.config.Self {
			peers = append(peers, s.peer(id))
		}
	}
	return peers
}

// clientFor returns the way to fetch about so many bytes of fragments, and what to call after.
func (p *peer) clientFor(bytes int64) (client blobpb.BlobsClient, done func()) {
	if p.burstBytes.Add(bytes) > maxBurstBytes {
		p.burstBytes.Add(-bytes)
		return p.client, func() {}
	}
	return p.burst, func() { p.burstBytes.Add(-bytes) }
}

func (p *peer) up() bool { return p.mesh.Link(p.id).Up }

// bytesPerSecond is how fast blobs may be sent to p.
func (p *peer) bytesPerSecond() int64 {
	return min(p.download.bytesPerSecond(), p.ourUpload.bytesPerSecond())
}

// patience is how long a fetch waits for p before it asks another node too.
func (p *peer) patience() time.Duration {
	return minPatience + 4*p.mesh.Link(p.id).RTT + 2*time.Duration(p.paceNanos.Load())
}

func (p *peer) delivered(after time.Duration) {
	p.paceNanos.Store(max(int64(after), p.paceNanos.Load()/8*7))
	p.stalled.forget()
}

// find is a node that had a container's blob without being its holder. It is
// probably a former one, or holds where a file came from, and so has the next too.
type find struct {
	node ident.Node
	at   time.Time
}

func (s *Service) noteFind(in ident.Container, node ident.Node) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.finds[in] = find{node, time.Now()}
}

// sources parts the other nodes into those that are likely to deliver a container's
// blob, from and then the nearest first, and the rest. Of the nodes that are down, only
// core nodes are tried, and only by a strong node.
func (s *Service) sources(from ident.Node, in ident.Container, members Members, nodes Nodes) (likely, rest []*peer) {
	s.mu.Lock()
	found := s.finds[in]
	s.mu.Unlock()
	ids := slices.Concat(members.Holders, nodes.all())
	slices.Sort(ids)
	rtts := map[*peer]time.Duration{}
	for _, p := range s.remote(slices.Compact(ids)) {
		link := s.config.Mesh.Link(p.id)
		promising := members.holds(p.id) || p.id == found.node && time.Since(found.at) < recallFindFor
		switch {
		case p.id == from:
		case promising && link.Up && p.stalled.age() >= shunFor:
			likely, rtts[p] = append(likely, p), link.RTT
		case link.Up || !s.config.Eventual && !slices.Contains(nodes.Edges, p.id):
			rest = append(rest, p)
		}
	}
	slices.SortStableFunc(likely, func(a, b *peer) int { return cmp.Compare(rtts[a], rtts[b]) })
	if from != 0 {
		likely = slices.Insert(likely, 0, s.peer(from))
	}
	return likely, rest
}
