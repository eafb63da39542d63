package promise

import (
	"fmt"
	"iter"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	_ "github.com/fluidfs/fluidfs/api" // registers its files
)

func TestTheProtocolIsAsPromised(t *testing.T) {
	var lines Lines
	protoregistry.GlobalFiles.RangeFilesByPackage("fluidfs.v1", func(file protoreflect.FileDescriptor) bool {
		addTypes(&lines, file.Messages(), file.Enums())
		for service := range each(file.Services()) {
			for m := range each(service.Methods()) {
				lines.Add("rpc %s(%s) returns (%s)", m.FullName(), carried(m.Input(), m.IsStreamingClient()), carried(m.Output(), m.IsStreamingServer()))
			}
		}
		return true
	})
	Keep(t, "protobuf.txt", lines)
}

func addTypes(lines *Lines, messages protoreflect.MessageDescriptors, enums protoreflect.EnumDescriptors) {
	for enum := range each(enums) {
		for value := range each(enum.Values()) {
			lines.Add("enum %s %s = %d", enum.FullName(), value.Name(), value.Number())
		}
	}
	for message := range each(messages) {
		lines.Add("message %s", message.FullName())
		for field := range each(message.Fields()) {
			lines.Add("message %s %s = %d %s", message.FullName(), field.Name(), field.Number(), typeOf(field))
		}
		addTypes(lines, message.Messages(), message.Enums())
	}
}

func typeOf(field protoreflect.FieldDescriptor) string {
	kind := field.Kind().String()
	if field.Message() != nil {
		kind = string(field.Message().FullName())
	} else if field.Enum() != nil {
		kind = string(field.Enum().FullName())
	}
	switch {
	case field.IsList():
		return "repeated " + kind
	case field.HasOptionalKeyword():
		return "optional " + kind
	case field.ContainingOneof() != nil:
		return fmt.Sprintf("%s, in the oneof %s", kind, field.ContainingOneof().Name())
	}
	return kind
}

func carried(message protoreflect.MessageDescriptor, streamed bool) string {
	if streamed {
		return "stream " + string(message.FullName())
	}
	return string(message.FullName())
}

func each[T protoreflect.Descriptor](list interface {
	Len() int
	Get(int) T
}) iter.Seq[T] {
	return func(yield func(T) bool) {
		for i := range list.Len() {
			if !yield(list.Get(i)) {
				return
			}
		}
	}
}
