package integration

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// workload is some users of the cluster, and what they know that it must hold.
type workload interface {
	// dirs are the directories that it needs, parents first.
	dirs() []string
	jobs() []job
	// judge is given the tree that all nodes show once they have healed.
	judge(tree) error
}

// job is one user, who takes a step at a time.
type job struct {
	name  string
	seat  int
	pause time.Duration // between steps, at most
	step  func(*visit) error
}

// visit is one step's use of a node.
type visit struct {
	*campaign
	*rand.Rand
	seat *seat
	node *node
	life int64
}

// steady reports whether the node has been mounted ever since the step began.
func (v *visit) steady() bool { return v.life%2 == 0 && v.seat.life.Load() == v.life }

// do runs an errand with paths from the top of the mount. An error is a violation,
// unless it is among those expected or one that a fault is allowed to cause.
func (v *visit) do(e Errand, expected ...error) (Outcome, error) {
	what := fmt.Sprintf("%s: %s %s %s (flags %#x, %d bytes at %d, sync %v)", v.node.name, e.Verb, e.Path, e.To, e.Flags, len(e.Data), e.At, e.Sync)
	e.Path, e.To = v.node.path(e.Path), v.node.path(e.To)
	began := time.Now()
	outcome, err := v.clerk.do(e)
	v.journal.Printf("%s: %v, after %v", what, err, time.Since(began).Round(time.Millisecond))

	expected = append(expected, map[bool]error{false: syscall.ETIMEDOUT, true: syscall.EHOSTUNREACH}[v.seat.edge()])
	if v.schedule.has("fill the disk") {
		expected = append(expected, syscall.ENOSPC)
	}
	if _, failed := errors.AsType[callError](err); err != nil && (!failed || v.steady() && !isAny(err, expected...)) {
		return outcome, broken("%s: %w", what, err)
	}
	return outcome, err
}

func isAny(err error, kinds ...error) bool {
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

// noiseFrom returns bytes of which about half compress.
func noiseFrom(dice *rand.Rand, size int) []byte {
	data, mask := make([]byte, size), pick[byte](dice, 0xff, 0x01)
	var bits uint64
	for i := range data {
		if i%8 == 0 {
			bits = dice.Uint64()
		}
		data[i], bits = byte(bits)&mask|0x40, bits>>8
	}
	return data
}

// shift is the work of one round.
type shift struct {
	c             *campaign
	loads         []workload
	workers       sync.WaitGroup
	began         time.Time
	healed        atomic.Pointer[time.Time]
	healing       chan struct{} // is closed once that is set
	done, refused atomic.Int64
}

// roundDir is where a round works, in a container.
func roundDir(container string, round int) string {
	return path.Join(container, fmt.Sprint("round", round))
}

// everywhere returns a directory of this round in each container.
func (c *campaign) everywhere(name string) (dirs []string) {
	for _, container := range campaignContainers {
		dirs = append(dirs, path.Join(roundDir(container, c.rounds), name))
	}
	return dirs
}

func (c *campaign) startWork() *shift {
	w := &shift{c: c, healing: make(chan struct{}), loads: append(c.programs(), c.newLedger(), c.newEdits())}
	dirs := c.everywhere("")
	for _, load := range w.loads {
		dirs = append(dirs, load.dirs()...)
	}
	maker := c.seats[c.rounds%coreSeats].node.Load()
	for _, dir := range dirs {
		c.insist(dir+" is made", func() error {
			if _, err := c.clerk.do(Errand{Verb: verbMkdir, Path: maker.path(dir)}); !errors.Is(err, syscall.EEXIST) {
				return err
			}
			return nil
		})
	}
	c.commit(maker)
	for _, s := range c.seats[coreSeats:] {
		c.insist("an edge shows the new directories", func() error {
			for _, dir := range dirs {
				if _, err := c.clerk.do(Errand{Verb: verbSurvey, Path: s.node.Load().path(dir)}); err != nil {
					return err
				}
			}
			return nil
		})
	}
	for _, s := range c.seats {
		s.spots = c.findSpots(s.node.Load())
	}
	w.began = time.Now()
	for _, load := range w.loads {
		for _, j := range load.jobs() {
			c.spawn(&w.workers, func() { w.work(j) })
		}
	}
	return w
}

// work goes on until a few steps have succeeded after the healing. So every
// mount has to come back, and no round is without work, however slow the machine.
func (w *shift) work(j job) {
	c, s := w.c, w.c.seats[j.seat]
	dice := c.dice(fmt.Sprint(j.name, j.seat))
	for wanted := 2; wanted > 0; {
		healed := w.healed.Load()
		err := func() error {
			s.work.RLock()
			defer s.work.RUnlock()
			life := s.life.Load()
			return j.step(&visit{c, dice, s, s.node.Load(), life})
		}()
		switch _, violated := errors.AsType[violation](err); {
		case violated:
			c.demand(err)
		case err == nil:
			if w.done.Add(1); healed != nil {
				wanted--
			}
		case healed != nil && time.Since(*healed) > patience:
			c.demand(fmt.Errorf("%s on %s still fails, long after the healing: %w", j.name, s.node.Load().name, err))
		default:
			w.refused.Add(1)
		}
		w.rest(time.Duration(dice.Int64N(int64(j.pause))))
	}
}

// rest pauses between steps, and for longer once the faults were to be over. Otherwise
// a slow machine would get more work, and be slower still. The healing ends it.
func (w *shift) rest(d time.Duration) {
	if *campaignTime == 0 {
		d *= 4
	}
	if time.Since(w.began) > w.c.schedule.length() {
		d *= 8
	}
	select {
	case <-time.After(d):
	case <-w.healing:
	case <-w.c.ctx.Done():
	}
	w.c.sleep(20 * time.Millisecond)
}

func (w *shift) finish() {
	w.c.journal.Print("all is healed")
	w.healed.Store(new(time.Now()))
	close(w.healing)
	w.c.await(&w.workers)
}

func (w *shift) String() string {
	return fmt.Sprintf("%d steps of work were done, and %d failed", w.done.Load(), w.refused.Load())
}

// under returns the content of the regular files in and below some directories.
func (t tree) under(dirs ...string) map[string][]byte {
	files := map[string][]byte{}
	for name, entry := range t {
		if entry.Regular && slices.ContainsFunc(dirs, func(dir string) bool { return strings.HasPrefix(name, dir+"/") }) {
			files[name] = entry.Data
		}
	}
	return files
}
