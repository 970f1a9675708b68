<?xml version="1.0" encoding="UTF-8"?>
<!-- Nothing is built from this file. Each profile is the class path of one server that the tests start. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>beam-meb</groupId>
  <artifactId>test-servers</artifactId>
  <version>0</version>
  <packaging>pom</packaging>

  <dependencies>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-api</artifactId>
      <version>2.0.16</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-simple</artifactId>
      <version>2.0.16</version>
    </dependency>
  </dependencies>

  <profiles>
    <!-- Beam's job server, Flink itself, and KafkaIO with its expansion service and Java harness.
         Takes -Dbeam.version and -Dflink.version. -->
    <profile>
      <id>flink</id>
      <dependencies>
        <dependency>
          <groupId>org.apache.beam</groupId>
          <artifactId>beam-runners-flink-${flink.version}</artifactId>
          <version>${beam.version}</version>
        </dependency>
        <dependency>
          <groupId>org.apache.beam</groupId>
          <artifactId>beam-sdks-java-expansion-service</artifactId>
          <version>${beam.version}</version>
        </dependency>
        <dependency>
          <groupId>org.apache.beam</groupId>
          <artifactId>beam-sdks-java-io-kafka</artifactId>
          <version>${beam.version}</version>
          <exclusions>
            <!-- The schema registry's client is not in Maven Central, and plain bytes do not need it. -->
            <exclusion>
              <groupId>io.confluent</groupId>
              <artifactId>*</artifactId>
            </exclusion>
            <exclusion>
              <groupId>com.google.cloud.hosted.kafka</groupId>
              <artifactId>*</artifactId>
            </exclusion>
          </exclusions>
        </dependency>
        <dependency>
          <groupId>org.apache.kafka</groupId>
          <artifactId>kafka-clients</artifactId>
          <version>3.9.2</version>
        </dependency>
        <!-- The Java harness needs it, and expects a container image to bring it. -->
        <dependency>
          <groupId>com.github.jbellis</groupId>
          <artifactId>jamm</artifactId>
          <version>0.4.0</version>
        </dependency>
      </dependencies>
    </profile>

    <profile>
      <id>kafka</id>
      <dependencies>
        <dependency>
          <groupId>org.apache.kafka</groupId>
          <artifactId>kafka_2.13</artifactId>
          <version>4.1.2</version>
        </dependency>
      </dependencies>
    </profile>
  </profiles>
</project>
