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
)

// peer is another node, as a source and a destination of blobs.
type peer struct {
	id     ident.Node
	mesh   *transport.Mesh
	client blobpb.BlobsClient
	sender *sender
	// What goes to the peer keeps to its limit, as it last told it, and to ours.
	download, ourUpload limit

	// The longest of the recent waits for a delivery. On a thin link these are
	// long though nothing is wrong, and asking a second node would thin it more.
	paceNanos atomic.Int64
	stalled   moment
}

func (s *Service) peer(id ident.Node) *peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.peers[id]
	if p == nil {
		mesh := s.config.Mesh
		p = &peer{id: id, mesh: mesh, client: blobpb.NewBlobsClient(mesh.Conn(id, transport.Bulk)), download: newLimit(0), ourUpload: s.upload}
		p.sender = newSender(s, p)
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

// sources returns every other node in the order to ask them for a blob: those
// that answer before those that may not, holders first, and then the nearest.
func (s *Service) sources(members Members) []*peer {
	const notHolder, stalled, down = 1, 2, 4
	type standing struct {
		demerits int
		rtt      time.Duration
	}
	peers := s.remote(slices.Concat(members.Holders, members.Others))
	standings := make(map[*peer]standing, len(peers))
	for _, p := range peers {
		link := s.config.Mesh.Link(p.id)
		st := standing{rtt: link.RTT}
		if !members.holds(p.id) {
			st.demerits += notHolder
		}
		if p.stalled.age() < shunFor {
			st.demerits += stalled
		}
		if !link.Up {
			st.demerits += down
		}
		standings[p] = st
	}
	slices.SortFunc(peers, func(a, b *peer) int {
		return cmp.Or(standings[a].demerits-standings[b].demerits, cmp.Compare(standings[a].rtt, standings[b].rtt))
	})
	return peers
}
