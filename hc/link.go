package hc

import (
	"cmp"
	"context"

	"github.com/fluidfs/fluidfs/hc/internal/hcpb"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	queueBytes         = 16 << 20 // for one peer; more is dropped
	queueOverheadBytes = 64       // what a queued message costs besides its bytes
	batchBytes         = 512 << 10
)

// link is the way to one peer, guarded by the network's lock. Whichever side
// has something to say first opens the stream, and both then use it.
type link struct {
	to                ident.Node
	inbound, outbound *stream
	dialled           bool // outbound is open, or being opened
	used              bool // an earlier stream or attempt may have lost messages

	queue       [][]byte
	queuedBytes int
}

type stream struct {
	batchStream
	inbound bool
	end     context.CancelFunc
	bell    wait.Bell
}

type batchStream interface {
	Send(*hcpb.Batch) error
	Recv() (*hcpb.Batch, error)
}

// current returns the stream to write to. A peer opens one only when it has
// none, so if there are two, ours may be dead without our knowing.
func (l *link) current() *stream { return cmp.Or(l.inbound, l.outbound) }

func (l *link) slot(s *stream) **stream {
	if s.inbound {
		return &l.inbound
	}
	return &l.outbound
}

func (l *link) drop() { l.queue, l.queuedBytes, l.used = nil, 0, true }

func (n *meshNetwork) link(to ident.Node) *link {
	if n.links[to] == nil {
		n.links[to] = &link{to: to}
	}
	return n.links[to]
}

func (n *meshNetwork) Send(to ident.Node, message []byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := n.link(to)
	if bytes := l.queuedBytes + queueOverheadBytes + len(message); bytes <= queueBytes {
		l.queue, l.queuedBytes = append(l.queue, message), bytes
	}
	n.flush(l)
}

// flush gets a link's queue moving.
func (n *meshNetwork) flush(l *link) {
	switch {
	case l.current() != nil:
		l.current().bell.Ring()
	case n.running && !l.dialled:
		l.dialled = true
		n.workers.Go(func() { n.dial(l) })
	}
}

func (n *meshNetwork) dial(l *link) {
	ctx, cancel := context.WithCancel(n.life)
	defer cancel()
	if batches, err := hcpb.NewConsensusClient(n.mesh.Conn(l.to, transport.Control)).Exchange(ctx); err == nil {
		// The mesh reports dead peers, and the next message dials again.
		_ = n.converse(ctx, caller(batches.Context()), &stream{batchStream: batches, end: cancel, bell: wait.NewBell()})
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	l.dialled = false
	if l.current() == nil {
		l.drop()
	}
}

// converse uses a stream in both directions until it ends.
func (n *meshNetwork) converse(ctx context.Context, peer Sender, s *stream) error {
	l, lossy := n.attach(peer, s)
	n.workers.Go(func() { n.write(ctx, l, s) })
	if lossy {
		n.endpoint.Reconnected(peer.ID)
	}
	for {
		batch, err := s.Recv()
		if err != nil {
			if n.detach(l, s) {
				n.endpoint.Reconnected(peer.ID)
			}
			return err
		}
		for _, message := range batch.GetMessages() {
			n.endpoint.Deliver(peer, message)
		}
	}
}

// attach adds a stream to its link, in place of any that went the same way,
// and reports whether messages may have been lost before it.
func (n *meshNetwork) attach(peer Sender, s *stream) (l *link, lossy bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l = n.link(peer.ID)
	if old := *l.slot(s); old != nil {
		old.end()
	}
	lossy = l.used
	*l.slot(s), l.used = s, true
	n.flush(l)
	return l, lossy
}

// detach removes a stream, and reports whether that leaves another to use.
func (n *meshNetwork) detach(l *link, s *stream) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if *l.slot(s) != s {
		return false
	}
	*l.slot(s) = nil
	if l.current() == nil {
		l.drop()
		return false
	}
	n.flush(l)
	return true
}

func (n *meshNetwork) write(ctx context.Context, l *link, s *stream) {
	defer s.end()
	_ = work(ctx, s.bell, func() (bool, error) { // Recv sees the same error
		messages := n.take(l, s)
		if len(messages) == 0 {
			return false, nil
		}
		return true, s.Send(&hcpb.Batch{Messages: messages})
	})
}

func (n *meshNetwork) take(l *link, s *stream) (messages [][]byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	bytes := 0
	for l.current() == s && len(l.queue) > 0 && bytes < batchBytes {
		messages = append(messages, l.queue[0])
		bytes += queueOverheadBytes + len(l.queue[0])
		l.queue[0] = nil
		l.queue = l.queue[1:]
	}
	l.queuedBytes -= bytes
	return messages
}
