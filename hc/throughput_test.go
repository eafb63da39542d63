package hc

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/internal/wait"
)

// tokenVariable tells a copy of the test binary to be a joiner.
const tokenVariable = "HC_BENCHMARK_TOKEN"

const (
	registerKeys = 1024
	commandBytes = 32
)

// registers is a Machine whose every command writes one key.
type registers struct {
	applying int64
	applied  atomic.Int64
	advanced wait.Bell
}

func (r *registers) Apply(tx kv.Store, _ uint64, command []byte) error {
	if len(command) == commandBytes {
		tx.Put(command[:8], command[8:])
		r.applying++
	}
	return nil
}

func (*registers) Failover(kv.Store, uint64, uint64, uint64) error { return nil }

func (r *registers) Advance(state kv.Snapshot, _ uint64, _ bool) error {
	state.Release()
	r.applied.Store(r.applying)
	r.advanced.Ring()
	return nil
}

// newDiskNode returns a node on the real disk, with the daemon's buffers.
func newDiskNode(b *testing.B) (*liveNode, net.Listener, *registers) {
	fs, machine := disk.OS(b.TempDir()), &registers{advanced: wait.NewBell()}
	n, listener := newLiveNode(b)
	n.storage = func() Config {
		log, err := kv.Open(fs, "log", kv.Options{CacheBytes: 2 << 20, WriteBufferBytes: 4 << 20})
		check(b, err)
		state, err := kv.Open(fs, "state", kv.Options{CacheBytes: 28 << 20, WriteBufferBytes: 8 << 20})
		check(b, err)
		return Config{Log: log, State: state, Machine: func(GroupID) Machine { return machine }}
	}
	return n, listener, machine
}

// joinAndCount answers each line of its input with how many commands it has
// applied, after a barrier.
func joinAndCount(b *testing.B, word string) {
	token, err := transport.ParseToken(word)
	check(b, err)
	n, listener, machine := newDiskNode(b)
	n.enrol(listener, token, fmt.Sprint("process ", os.Getpid()))
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		check(b, n.host.Group(ident.Top).Barrier(b.Context()))
		fmt.Println("applied", machine.applied.Load())
	}
	b.SkipNow()
}

// spawnJoiner returns a function that asks the new process for its count.
func spawnJoiner(b *testing.B, token transport.Token) (applied func() int64) {
	cmd := exec.Command(os.Args[0], "-test.run=^$", "-test.bench=^BenchmarkThreeProcesses$")
	cmd.Env, cmd.Stderr = append(os.Environ(), tokenVariable+"="+token.String()), os.Stderr
	in, err := cmd.StdinPipe()
	check(b, err)
	out, err := cmd.StdoutPipe()
	check(b, err)
	check(b, cmd.Start())
	b.Cleanup(func() {
		_ = in.Close()
		_, _ = io.Copy(io.Discard, out)
		check(b, cmd.Wait())
	})
	lines := bufio.NewScanner(out)
	return func() (count int64) {
		_, err := fmt.Fprintln(in)
		check(b, err)
		var said strings.Builder
		for lines.Scan() {
			if _, err := fmt.Sscanf(lines.Text(), "applied %d", &count); err == nil {
				return count
			}
			fmt.Fprintln(&said, lines.Text())
		}
		b.Fatalf("a joiner ended:\n%s", &said)
		return 0
	}
}

// BenchmarkThreeProcesses has three processes commit commands over TLS, each
// with its log synced in the temporary directory. Commands are proposed one at
// a time at the leader, by clients that each have one outstanding, and the clock
// stops when all three nodes have applied them all.
func BenchmarkThreeProcesses(b *testing.B) {
	if word := os.Getenv(tokenVariable); word != "" {
		joinAndCount(b, word)
	}
	n, listener, machine := newDiskNode(b)
	n.found(listener)
	g := n.host.Group(ident.Top)
	joiners := []func() int64{spawnJoiner(b, n.invite(false)), spawnJoiner(b, n.invite(false))}
	for len(g.Status().Voters) < 3 || !n.host.Settled() {
		for _, applied := range joiners {
			applied()
		}
	}
	for _, clients := range []int64{1, 128, 1024, 8192} {
		b.Run(fmt.Sprint("clients=", clients), func(b *testing.B) {
			first, rerouted := machine.applied.Load(), g.LeaderChanged()
			awaitApplied := func(count int64) {
				for machine.applied.Load() < count {
					select {
					case <-machine.advanced:
					case <-rerouted:
						b.Fatal("the leader changed, so commands may have been lost")
					}
				}
			}
			end := first + int64(b.N)
			for i := first; i < end; i++ {
				awaitApplied(i + 1 - clients)
				command := make([]byte, commandBytes)
				binary.BigEndian.PutUint64(command, uint64(i%registerKeys))
				binary.BigEndian.PutUint64(command[8:], uint64(i))
				g.Propose(command)
			}
			awaitApplied(end)
			for _, applied := range joiners {
				if got := applied(); got != end {
					b.Fatalf("a joiner applied %d commands of %d", got, end)
				}
			}
			b.ReportMetric(float64(b.N)*float64(time.Second)/float64(b.Elapsed()), "commands/s")
		})
	}
}
