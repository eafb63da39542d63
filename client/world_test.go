package client

import (
	"context"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/api"
)

// world is a cluster in simulated time, whose replicas lag until they are told to
// pull. It has only files, each of which holds the number of the write that made it.
type world struct {
	// secondariesStayPut makes it the store of the Pileus paper, in which only a
	// primary serves a strong read. Otherwise any node catches up to serve one.
	secondariesStayPut bool
	between            func(a, b int) time.Duration // the round trip between two nodes

	mu         sync.Mutex
	containers []*container // the root first, and the others directly below it
	down       map[int]bool
	written    int
	answers    map[string]*api.WriteResponse // by request id
}

type container struct {
	path    string
	primary int
	copies  []history // by node
}

type history struct {
	log    []record
	bases  []int // for each failover, how long the log was that it started from
	pulled time.Time
}

type record struct {
	path   string
	number int
}

func newWorld(nodes, primary int, between func(a, b int) time.Duration, mounts ...string) *world {
	w := &world{between: between, down: map[int]bool{}, answers: map[string]*api.WriteResponse{}}
	for _, path := range append([]string{"/"}, mounts...) {
		w.containers = append(w.containers, &container{path, primary, slices.Repeat([]history{{pulled: time.Now()}}, nodes)})
	}
	return w
}

// client connects to some nodes, each at a round trip that may change.
func (w *world) client(t *testing.T, roundTrip func(node int) time.Duration, nodes ...int) *Client {
	var list []*node
	for _, n := range nodes {
		list = append(list, &node{&link{world: w, node: n, roundTrip: roundTrip}, io.NopCloser(nil), strconv.Itoa(n)})
	}
	c := newClient(list, 0)
	t.Cleanup(func() {
		c.Close()
		time.Sleep(time.Minute) // for whatever was under way
	})
	return c
}

func (w *world) locked(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func (c *container) pull(node int) {
	from := c.copies[c.primary]
	c.copies[node] = history{slices.Clip(from.log), slices.Clip(from.bases), time.Now()}
}

func (c *container) move(to int) {
	c.pull(c.primary)
	c.pull(to)
	c.primary = to
}

// failover makes a node the primary with what it has, and returns what is lost.
func (c *container) failover(to int) (lost []record) {
	old, survivor := c.copies[c.primary], c.copies[to]
	shared := 0
	for shared < min(len(old.log), len(survivor.log)) && old.log[shared] == survivor.log[shared] {
		shared++
	}
	c.copies[c.primary].pulled = time.Now().Add(-time.Millisecond)
	c.copies[to] = history{log: old.log[:shared:shared], bases: append(slices.Clone(old.bases), shared)}
	c.primary = to
	return old.log[shared:]
}

// way returns the containers on the way to a path, from the top.
func (w *world) way(path string) []int {
	for id, c := range w.containers {
		if strings.HasPrefix(path, c.path+"/") {
			return []int{0, id}
		}
	}
	return []int{0}
}

func (w *world) home(path string) *container {
	way := w.way(path)
	return w.containers[way[len(way)-1]]
}

func (w *world) replica(node, id int) *api.Replica {
	c := w.containers[id]
	h := c.copies[node]
	if node == c.primary {
		h.pulled = time.Now()
	}
	return &api.Replica{
		Path: c.path, Primary: node == c.primary, AgeMicros: new(uint64(time.Since(h.pulled).Microseconds())),
		Positions: []*api.Position{{Container: uint64(id + 1), Generation: uint64(len(h.bases)), Index: uint64(len(h.log))}},
	}
}

func (w *world) replicas(node int, path string) (replicas []*api.Replica) {
	for _, id := range w.way(path) {
		replicas = append(replicas, w.replica(node, id))
	}
	return replicas
}

func refuse(code codes.Code, refusal *api.Refusal) error {
	s, _ := status.New(code, "refused").WithDetails(refusal)
	return s.Err()
}

// meets judges a demand as a node does.
func (w *world) meets(node int, path string, demand *api.Consistency) (bool, error) {
	met := true
	for _, id := range w.way(path) {
		h := w.containers[id].copies[node]
		if demand.MaxAgeMicros != nil && w.replica(node, id).GetAgeMicros() > demand.GetMaxAgeMicros() {
			met = false
		}
		for _, p := range demand.GetAtLeast() {
			generation, index := int(p.GetGeneration()), int(p.GetIndex())
			switch {
			case p.GetContainer() != uint64(id+1):
			case generation < len(h.bases) && index > slices.Min(h.bases[generation:]):
				return false, refuse(codes.DataLoss, &api.Refusal{Reason: api.Reason_REASON_POSITION_LOST, Lost: p})
			case generation > len(h.bases) || index > len(h.log):
				met = false
			}
		}
	}
	return met, nil
}

// link is one client's connection to one node.
type link struct {
	api.FilesClient
	world     *world
	node      int
	roundTrip func(node int) time.Duration
}

func pass(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return status.FromContextError(ctx.Err()).Err()
	}
}

// call carries a request to the node, and on to the primary if need be, and back.
func (l *link) call(ctx context.Context, path string, toPrimary bool, serve func() error) (err error) {
	w, trip := l.world, l.roundTrip(l.node)
	w.locked(func() {
		if primary := w.home(path).primary; toPrimary && primary != l.node {
			trip += w.between(l.node, primary)
		}
	})
	if err := pass(ctx, trip/2); err != nil {
		return err
	}
	w.locked(func() {
		if err = status.Error(codes.Unavailable, "down"); !w.down[l.node] {
			err = serve()
		}
	})
	if err := pass(ctx, trip/2); err != nil {
		return err
	}
	return err
}

func (l *link) catchUp(path string) error {
	for _, id := range l.world.way(path) {
		c := l.world.containers[id]
		if l.world.secondariesStayPut && c.primary != l.node {
			return status.Error(codes.Unavailable, "not the primary")
		}
		c.pull(l.node)
	}
	return nil
}

func (l *link) Probe(ctx context.Context, r *api.ProbeRequest, _ ...grpc.CallOption) (*api.ProbeResponse, error) {
	reply := new(api.ProbeResponse)
	return reply, l.call(ctx, r.GetPath(), r.GetStrong(), func() error {
		if r.GetStrong() {
			if err := l.catchUp(r.GetPath()); err != nil {
				return err
			}
		}
		reply.Replicas = l.world.replicas(l.node, r.GetPath())
		return nil
	})
}

func (l *link) Put(ctx context.Context, r *api.PutRequest, _ ...grpc.CallOption) (*api.WriteResponse, error) {
	w, id := l.world, r.GetOptions().GetRequestId()
	var reply *api.WriteResponse
	err := l.call(ctx, r.GetPath(), true, func() error {
		if reply = w.answers[id]; reply != nil {
			return nil
		}
		c := w.home(r.GetPath())
		w.written++
		c.copies[c.primary].log = append(c.copies[c.primary].log, record{r.GetPath(), w.written})
		reply = &api.WriteResponse{Committed: true, Version: strconv.Itoa(w.written)}
		for _, id := range w.way(r.GetPath()) {
			replica := w.replica(w.containers[id].primary, id)
			replica.Primary = w.containers[id].primary == l.node
			reply.Replicas = append(reply.Replicas, replica)
		}
		w.answers[id] = reply
		return nil
	})
	return reply, err
}

func (l *link) Get(ctx context.Context, r *api.GetRequest, _ ...grpc.CallOption) (api.Files_GetClient, error) {
	w, path := l.world, r.GetPath()
	strong := r.GetConsistency()[0].GetStrong()
	reply := new(api.GetResponse)
	return single{reply: reply}, l.call(ctx, path, strong, func() error {
		if strong {
			if err := l.catchUp(path); err != nil {
				return err
			}
		}
		served := &api.Served{Replicas: w.replicas(l.node, path)}
		for i, demand := range r.GetConsistency() {
			if met, err := w.meets(l.node, path, demand); err != nil {
				return err
			} else if !met {
				continue
			}
			served.Met = uint32(i)
			for _, written := range slices.Backward(w.home(path).copies[l.node].log) {
				if written.path == path {
					reply.Served, reply.Info = served, &api.Info{Type: api.Type_TYPE_FILE, Version: strconv.Itoa(written.number)}
					return nil
				}
			}
			return refuse(codes.NotFound, &api.Refusal{Served: served})
		}
		return refuse(codes.Unavailable, &api.Refusal{Reason: api.Reason_REASON_BEHIND, Served: served})
	})
}

// single is a stream of one message, which is all that an empty file has.
type single struct {
	grpc.ClientStream
	reply *api.GetResponse
}

func (s single) Recv() (*api.GetResponse, error) { return s.reply, nil }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func begin(t testing.TB, c *Client, text string) *Client {
	t.Helper()
	agreement, err := ParseSLA(text)
	must(t, err)
	s, err := c.Session(agreement)
	must(t, err)
	return s
}
