// Writes the readings of a file (asset, epoch milliseconds, wear) to a topic for each of Java's writers.
// Arguments: bootstrap, Apicurio's address, the topics' prefix, the readings, an Avro file to write.

import com.google.protobuf.DescriptorProtos.FieldDescriptorProto.Type;
import com.google.protobuf.DescriptorProtos.FileDescriptorProto;
import com.google.protobuf.Descriptors.FileDescriptor;
import com.google.protobuf.DynamicMessage;
import io.apicurio.registry.serde.avro.AvroKafkaSerializer;
import io.apicurio.registry.serde.protobuf.ProtobufKafkaSerializer;
import io.apicurio.registry.utils.converter.AvroConverter;
import io.debezium.data.Envelope;
import io.debezium.data.VariableScaleDecimal;
import io.debezium.time.MicroTimestamp;
import java.io.File;
import java.math.BigDecimal;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Instant;
import java.time.ZoneId;
import java.util.*;
import java.util.function.Function;
import org.apache.avro.file.CodecFactory;
import org.apache.avro.file.DataFileWriter;
import org.apache.avro.generic.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.header.internals.RecordHeaders;
import org.apache.kafka.common.serialization.*;
import org.apache.kafka.connect.data.*;
import org.apache.kafka.connect.json.JsonConverter;
import org.apache.kafka.connect.storage.Converter;

public class Writers {
    record Reading(String asset, Instant time, BigDecimal wear) {}

    static final org.apache.avro.Schema AVRO = new org.apache.avro.Schema.Parser().parse("""
        {"type": "record", "name": "Reading", "namespace": "plant", "fields": [
          {"name": "asset", "type": "string"},
          {"name": "time", "type": {"type": "long", "logicalType": "timestamp-micros"}},
          {"name": "wear", "type": ["null", "float"]}]}""");

    static KafkaProducer<byte[], byte[]> producer;
    static String registry, prefix;
    static List<Reading> readings = new ArrayList<>();

    public static void main(String[] arguments) throws Exception {
        producer = new KafkaProducer<>(
            Map.of("bootstrap.servers", arguments[0]), new ByteArraySerializer(), new ByteArraySerializer());
        registry = arguments[1];
        prefix = arguments[2];
        for (String line : Files.readAllLines(Path.of(arguments[3]))) {
            String[] cells = line.split(" ");
            Instant time = Instant.ofEpochMilli(Long.parseLong(cells[1]));
            readings.add(new Reading(cells[0], time, new BigDecimal(cells[2])));
        }
        String inPrefix = "apicurio.registry.headers.enabled=false";
        serialize("avro-header", new AvroKafkaSerializer<>(), Writers::avro);
        serialize("avro-eight-bytes", new AvroKafkaSerializer<>(), Writers::avro, inPrefix);
        serialize("avro-as-confluent", new AvroKafkaSerializer<>(), Writers::avro, inPrefix,
            "apicurio.registry.as-confluent=true", "apicurio.registry.use-id=contentId");
        serialize("protobuf-header", new ProtobufKafkaSerializer<>(), protobuf(false));
        serialize("protobuf-eight-bytes", new ProtobufKafkaSerializer<>(), protobuf(true), inPrefix);
        connect("connect-json", new JsonConverter(), new JsonConverter());
        connect("connect-avro", new AvroConverter<>(), new AvroConverter<>());
        debezium("debezium-json", new JsonConverter(), new JsonConverter());
        debezium("debezium-avro", new AvroConverter<>(), new AvroConverter<>());
        producer.close();
        try (var file = new DataFileWriter<GenericRecord>(new GenericDatumWriter<>(AVRO))) {
            file.setCodec(CodecFactory.zstandardCodec(3)).setSyncInterval(500).create(AVRO, new File(arguments[4]));
            for (Reading reading : readings) file.append(avro(reading));
        }
        System.exit(0);
    }

    static Map<String, Object> settings(String... more) {
        Map<String, Object> settings = new HashMap<>();
        settings.put("apicurio.registry.url", registry);
        settings.put("apicurio.registry.auto-register", "true");
        for (String setting : more) settings.put(setting.split("=")[0], setting.split("=")[1]);
        return settings;
    }

    static <T> void serialize(String name, Serializer<T> serializer, Function<Reading, T> make, String... more) {
        serializer.configure(settings(more), false);
        for (Reading reading : readings) {
            RecordHeaders headers = new RecordHeaders();
            byte[] value = serializer.serialize(prefix + name, headers, make.apply(reading));
            producer.send(new ProducerRecord<>(prefix + name, 0, (byte[]) null, value, headers));
        }
    }

    static GenericRecord avro(Reading reading) {
        return new GenericRecordBuilder(AVRO).set("asset", reading.asset)
            .set("time", reading.time.toEpochMilli() * 1000).set("wear", reading.wear.floatValue()).build();
    }

    static Function<Reading, DynamicMessage> protobuf(boolean isSecond) throws Exception {
        FileDescriptor times = com.google.protobuf.TimestampProto.getDescriptor();
        var file = FileDescriptorProto.newBuilder().setName("reading.proto").setPackage("plant").setSyntax("proto3");
        file.addDependency(times.getName());
        if (isSecond) file.addMessageTypeBuilder().setName("Other");
        var message = file.addMessageTypeBuilder().setName("Reading");
        message.addFieldBuilder().setName("asset").setNumber(1).setType(Type.TYPE_STRING);
        message.addFieldBuilder().setName("time").setNumber(2).setType(Type.TYPE_MESSAGE)
            .setTypeName(".google.protobuf.Timestamp");
        message.addFieldBuilder().setName("wear").setNumber(3).setType(Type.TYPE_DOUBLE);
        var type = FileDescriptor.buildFrom(file.build(), new FileDescriptor[] {times}).findMessageTypeByName("Reading");
        return reading -> DynamicMessage.newBuilder(type)
            .setField(type.findFieldByNumber(1), reading.asset)
            .setField(type.findFieldByNumber(2), com.google.protobuf.Timestamp.newBuilder()
                .setSeconds(reading.time.getEpochSecond()).setNanos(reading.time.getNano()).build())
            .setField(type.findFieldByNumber(3), reading.wear.doubleValue()).build();
    }

    static final Schema KEY = SchemaBuilder.struct().name("plant.Key").field("id", Schema.STRING_SCHEMA).build();

    static void send(String name, Converter keys, Converter values, Reading reading, Struct value) {
        String topic = prefix + name;
        RecordHeaders headers = new RecordHeaders();
        byte[] key = keys.fromConnectData(topic, headers, KEY, new Struct(KEY).put("id", reading.asset));
        byte[] data = value == null ? null : values.fromConnectData(topic, headers, value.schema(), value);
        producer.send(new ProducerRecord<>(topic, 0, key, data, headers));
    }

    static void connect(String name, Converter keys, Converter values) {
        keys.configure(settings(), true);
        values.configure(settings(), false);
        Schema row = SchemaBuilder.struct().name("plant.Row")
            .field("time", Timestamp.SCHEMA).field("wear", Decimal.builder(2).optional().build()).build();
        for (Reading reading : readings) {
            Struct value = new Struct(row).put("time", java.util.Date.from(reading.time));
            send(name, keys, values, reading, value.put("wear", reading.wear.setScale(2)));
        }
    }

    // The table is in Tokyo, its time column has no zone, and each row is deleted again.
    static void debezium(String name, Converter keys, Converter values) {
        keys.configure(settings(), true);
        values.configure(settings(), false);
        Schema number = VariableScaleDecimal.optionalSchema();
        Schema row = SchemaBuilder.struct().name("plant.Value").optional()
            .field("time", MicroTimestamp.schema()).field("wear", number).build();
        Schema origin = SchemaBuilder.struct().name("plant.Source").field("connector", Schema.STRING_SCHEMA).build();
        Envelope envelope = Envelope.defineSchema().withName("plant.Envelope").withRecord(row).withSource(origin).build();
        Struct source = new Struct(origin).put("connector", "postgresql");
        for (Reading reading : readings) {
            var local = reading.time.atZone(ZoneId.of("Asia/Tokyo")).toLocalDateTime();
            Struct value = new Struct(row).put("time", MicroTimestamp.toEpochMicros(local, null))
                .put("wear", VariableScaleDecimal.fromLogical(number, reading.wear));
            send(name, keys, values, reading, envelope.create(value, source, Instant.now()));
            send(name, keys, values, reading, envelope.delete(value, source, Instant.now()));
            send(name, keys, values, reading, null);
        }
    }
}
