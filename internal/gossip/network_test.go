package gossip

import (
	"bytes"
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/test/bufconn"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
)

func TestCallsCrossTheMesh(t *testing.T) {
	simulate(t, func(t *testing.T) {
		listeners := map[string]*bufconn.Listener{"one:1": bufconn.Listen(1 << 16), "two:1": bufconn.Listen(1 << 16)}
		dial := func(ctx context.Context, addr string) (net.Conn, error) { return listeners[addr].DialContext(ctx) }
		join := func(credentials *transport.Credentials, addr string) Network {
			mesh := transport.New(transport.Config{
				Credentials: credentials, Listener: listeners[addr], Addr: addr, Dial: dial,
				Admit: func(context.Context, transport.Applicant) (transport.Admission, error) {
					return transport.Admission{Node: 2, Edge: true}, nil
				},
			})
			network := NewNetwork(mesh)
			mesh.SetMembers([]transport.Peer{{ID: 1, Addr: "one:1"}, {ID: 2, Addr: "two:1", Edge: true}}, 2)
			background(t, func(ctx context.Context) { _ = mesh.Run(ctx) })
			return network
		}
		founder, err := transport.Found()
		check(t, err)
		one := join(founder, "one:1")
		key, err := transport.NewKey()
		check(t, err)
		token := founder.NewToken([]string{"one:1"}, true, time.Now().Add(time.Hour))
		joiner, _, err := transport.JoinBy(t.Context(), dial, token, key, "two", "site", "two:1")
		check(t, err)
		two := join(joiner, "two:1")
		time.Sleep(5 * time.Second)
		if _, up := two.Distance(1); !up {
			t.Fatal("the link is down")
		}

		if _, err := two.Call(t.Context(), 1, nil, false); !errors.Is(err, errNotRunning) {
			t.Errorf("before Run: %v", err)
		}
		background(t, func(ctx context.Context) {
			one.Run(ctx, func(from ident.Node, request []byte) ([]byte, error) {
				if len(request) == 0 {
					return nil, errBusy
				}
				return append(request, byte(from)), nil
			})
		})
		synctest.Wait()
		for bulk, size := range map[bool]int{false: 10, true: bulkRoomBytes} {
			request := make([]byte, size)
			reply, err := two.Call(t.Context(), 1, request, bulk)
			if check(t, err); !bytes.Equal(reply, append(request, 2)) {
				t.Errorf("a request of %d bytes had the wrong reply", size)
			}
		}
		if _, err := two.Call(t.Context(), 1, nil, false); err == nil || !strings.Contains(err.Error(), errBusy.Error()) {
			t.Errorf("a refusal came back as %v", err)
		}
	})
}
