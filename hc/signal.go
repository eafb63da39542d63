package hc

// signal wakes everyone who waits for an event. The host's lock guards it.
type signal struct{ waiters chan struct{} }

// wait returns a channel that the next fire closes.
func (s *signal) wait() <-chan struct{} {
	if s.waiters == nil {
		s.waiters = make(chan struct{})
	}
	return s.waiters
}

func (s *signal) fire() {
	if s.waiters != nil {
		close(s.waiters)
		s.waiters = nil
	}
}

// bell tells one worker that it may have work. Ringing never blocks.
type bell chan struct{}

func newBell() bell { return make(bell, 1) }

func (b bell) ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// queue lists the groups that have work for one worker. Each is in it once, so
// they take turns, and those without work cost nothing. The host's lock guards it.
type queue struct {
	bell
	groups []*Group
	queued map[*Group]bool
}

func newQueue() queue { return queue{bell: newBell(), queued: map[*Group]bool{}} }

func (q *queue) push(g *Group) {
	if !q.queued[g] {
		q.groups, q.queued[g] = append(q.groups, g), true
		q.ring()
	}
}

// pop returns nil if the queue is empty.
func (q *queue) pop() *Group {
	if len(q.groups) == 0 {
		return nil
	}
	g := q.groups[0]
	q.groups[0], q.groups = nil, q.groups[1:]
	delete(q.queued, g)
	return g
}
