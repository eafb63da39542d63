package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const (
	members = 3
	// maxClients is as many calls as a node takes at once with one token.
	maxClients = 256
)

// keyStore is a running cluster of three, as its clients see it.
type keyStore struct {
	version string
	dial    func(member int) (keyClient, error)
	cpuTime func() (time.Duration, error)
}

// usage is the CPU time so far. The clients' counts too, since they share the processors.
type usage struct{ members, clients time.Duration }

func (s keyStore) usage() (usage, error) {
	var own unix.Timespec
	ownErr := unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &own)
	members, err := s.cpuTime()
	return usage{members, time.Duration(own.Nano())}, errors.Join(ownErr, err)
}

// keyClient has one connection, to one member.
type keyClient interface {
	io.Closer
	// put returns once the value is committed.
	put(ctx context.Context, key string, value []byte) error
	// get sees all that is committed.
	get(ctx context.Context, key string) ([]byte, error)
}

// contender runs use on a new cluster at a site, and leaves nothing of it.
type contender struct {
	name string
	run  func(ctx context.Context, at *site, use func(keyStore) error) error
}

// putStep says which key a client's nth Put has. No two in a step have the same.
type putStep struct {
	name string
	key  func(client, n int) string
}

func ownKey(client, n int) string    { return fmt.Sprintf("/own/%03d/%07d", client, n) }
func sharedKey(client, n int) string { return fmt.Sprintf("/all/%03d-%07d", client, n) }

var putSteps = []putStep{
	{"New keys, a directory for each client", ownKey},
	{"The same keys again", ownKey},
	{"New keys, all in one directory", sharedKey},
}

// comparePuts gives each contender the same load in turn, with the machine to itself.
func (b *bench) comparePuts(ctx context.Context) (*putReport, error) {
	r := &putReport{Clients: b.clients, PutsEach: b.puts}
	contenders := []contender{{ownName, b.withAPI}}
	if _, err := exec.LookPath("etcd"); err == nil {
		contenders = append(contenders, contender{"etcd", b.withEtcd})
	} else {
		b.say("FluidFS will run alone: install etcd to compare them (%v).", err)
	}
	r.Stores = make([]putResults, len(contenders))
	loopback := newSite()
	defer loopback.close()
	for round := range b.rounds {
		for i := range contenders {
			next := (round + i) % len(contenders) // neither always goes first
			c, results := contenders[next], &r.Stores[next]
			err := c.run(ctx, loopback, func(store keyStore) error {
				results.Name, results.Version = c.name, store.version
				return b.putTurn(ctx, round, store, results)
			})
			if err != nil {
				return nil, fmt.Errorf("%s: %w", c.name, err)
			}
		}
	}
	return r, nil
}

func (b *bench) putTurn(ctx context.Context, round int, store keyStore, results *putResults) error {
	for i, step := range putSteps {
		measured, err := b.timePuts(ctx, store, step)
		if err != nil {
			return fmt.Errorf("%s: %w", step.name, err)
		}
		b.say("round %d, %s, %s: %.0f Puts a second", round+1, results.Name, step.name, measured.Rate)
		if round == 0 {
			results.Steps = append(results.Steps, putRounds{Name: step.name})
		}
		results.Steps[i].Rounds = append(results.Steps[i].Rounds, measured)
	}
	return nil
}

// timePuts has each client make its next Put as soon as the last has committed.
// Then every value is read back from another member than the one that took it.
func (b *bench) timePuts(ctx context.Context, store keyStore, step putStep) (putRound, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	clients := make([]keyClient, b.clients+1) // the last one only reads
	for i := range clients {
		c, err := store.dial(i % members)
		if err != nil {
			return putRound{}, err
		}
		defer c.Close()
		clients[i] = c
	}
	in := inputs{noise: newNoise()}
	value := func(client, n int) []byte { return smallContent(in, client*(b.puts+1)+n) }
	put := func(ctx context.Context, client, n int) error {
		return clients[client].put(ctx, step.key(client, n), value(client, n))
	}
	// One more Put, which is not timed, makes the connection.
	if err := b.inParallel(ctx, 1, func(ctx context.Context, client, _ int) error { return put(ctx, client, b.puts) }); err != nil {
		return putRound{}, err
	}

	latencies := make([]time.Duration, b.clients*b.puts)
	before, err := store.usage()
	if err != nil {
		return putRound{}, err
	}
	start := time.Now()
	err = b.inParallel(ctx, b.puts, func(ctx context.Context, client, n int) error {
		sent := time.Now()
		err := put(ctx, client, n)
		latencies[client*b.puts+n] = time.Since(sent)
		return err
	})
	taken := time.Since(start)
	if err != nil {
		return putRound{}, err
	}
	after, err := store.usage()
	if err != nil {
		return putRound{}, err
	}

	return newPutRound(latencies, taken, before, after), b.inParallel(ctx, b.puts, func(ctx context.Context, client, n int) error {
		got, err := clients[client+1].get(ctx, step.key(client, n))
		if err == nil && !bytes.Equal(got, value(client, n)) {
			err = wrong("%s holds %q, not what was put", step.key(client, n), got)
		}
		return err
	})
}

// inParallel has every client make some calls, one after another.
func (b *bench) inParallel(ctx context.Context, calls int, call func(ctx context.Context, client, n int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for client := range b.clients {
		group.Go(func() (err error) {
			for n := 0; n < calls && err == nil; n++ {
				err = call(ctx, client, n)
			}
			return err
		})
	}
	return group.Wait()
}

func newPutRound(latencies []time.Duration, taken time.Duration, before, after usage) putRound {
	slices.Sort(latencies)
	puts := len(latencies)
	each := func(cpu time.Duration) float64 { return 1000 * millis(cpu) / float64(puts) }
	return putRound{
		Rate: float64(puts) / taken.Seconds(), CPUMicros: each(after.members - before.members), ClientMicros: each(after.clients - before.clients),
		MedianMillis: millis(latencies[puts/2]), P99Millis: millis(latencies[puts*99/100]),
	}
}
