package hc

import "github.com/fluidfs/fluidfs/internal/wait"

// queue lists the groups that have work for one worker. Each is in it once, so
// they take turns, and those without work cost nothing. The host's lock guards it.
type queue struct {
	bell   wait.Bell
	groups []*Group
	queued map[*Group]bool
}

func newQueue() queue { return queue{bell: wait.NewBell(), queued: map[*Group]bool{}} }

func (q *queue) push(g *Group) {
	if !q.queued[g] {
		q.groups, q.queued[g] = append(q.groups, g), true
		q.bell.Ring()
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
